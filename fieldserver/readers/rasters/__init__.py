"""One module per family of image formats. Callers use `fieldserver.readers.grids`."""
