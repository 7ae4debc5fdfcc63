"""The live node: the sockets, clock, checkpoint and spool around a host, and the `driftmesh-node` command."""
