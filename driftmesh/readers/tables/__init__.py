"""The parts of the table reader. Callers use `driftmesh.readers.table`."""
