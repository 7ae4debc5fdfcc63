"""The parts of the table reader. Callers use `fieldserver.readers.table`."""
