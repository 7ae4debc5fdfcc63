"""`driftmesh up` and `driftmesh down`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from cluster.machines import ClusterFile

File = Annotated[Path, Argument(metavar="CLUSTER.yaml", help="A Ray cluster file; see deploy/ray.")]


def _read(file: Path) -> "ClusterFile":
    from cluster.machines import ClusterFile
    from driftmesh.readers.text import read_text

    return ClusterFile.parse(file, read_text(file))


def up(
    file: File,
    timeout: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How long to wait for the workers.")
    ] = 600,
) -> None:
    """Start a Ray cluster with usage reports off, and wait for every worker."""
    from cluster.machines import bring_up

    machines = bring_up(_read(file), timeout)
    print(f"{len(machines)} machines are up: {', '.join(machines)}.")
    print(f"Run on them with: ray exec {shlex.quote(str(file))} 'driftmesh run rain --address auto'")


def down(file: File) -> None:
    """Stop a Ray cluster's head and every worker."""
    from cluster.machines import bring_down

    bring_down(_read(file))
    print("The cluster is down.")
