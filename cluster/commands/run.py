"""`driftmesh run` and `driftmesh scenarios`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from cluster.commands.launch import launching
from cluster.scenarios import builtin_names, builtin_text

if TYPE_CHECKING:
    from cluster.loading import Draft


@launching("ray")
def run(scenario: Annotated[str, Argument(help="A TOML file, or a built-in such as rain.")]) -> "Draft":
    """Run a scenario."""
    from cluster.loading import load_draft

    return load_draft(scenario)


def scenarios(name: Annotated[str | None, Argument(help="The one to print.")] = None) -> None:
    """List the built-in scenarios, or print one as TOML to edit."""
    if name:
        print(builtin_text(name), end="")
        return
    width = max(map(len, builtin_names()))
    for builtin in builtin_names():
        print(f"{builtin:{width}}  {builtin_text(builtin).splitlines()[0].removeprefix('# ')}")
