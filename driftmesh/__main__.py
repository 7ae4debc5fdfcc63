"""`python -m driftmesh` is the `driftmesh` command."""

from driftmesh.cli.main import main

main()
