"""The public names of driftmesh."""
