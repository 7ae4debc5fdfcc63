"""The commands of `driftmesh`. They import what they need only when run, so that --help is quick."""
