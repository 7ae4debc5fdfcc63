"""One module per family of image formats. Callers use `driftmesh.readers.grids`."""
