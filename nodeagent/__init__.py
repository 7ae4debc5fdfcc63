"""What runs on a sensor node. Internal: the public names are in `driftmesh`."""
