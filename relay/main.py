"""The `driftmesh-relay` command: the live daemon, on a relay's configuration from `driftmesh deploy`."""

from collections.abc import Sequence

from nodeagent.daemon import main as daemon


def main(arguments: Sequence[str] | None = None) -> None:
    daemon.main(arguments, role="relay")


if __name__ == "__main__":
    main()
