"""`driftmesh run` and `driftmesh scenarios`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument

from driftmesh.cli.launch import launching
from driftmesh.scenario.builtin import builtin_names, builtin_text

if TYPE_CHECKING:
    from driftmesh.scenario.draft import Draft


@launching("ray")
def run(scenario: Annotated[str, Argument(help="A TOML file, or a built-in such as rain.")]) -> "Draft":
    """Run a scenario."""
    from driftmesh.scenario.draft import load_draft

    return load_draft(scenario)


def scenarios(name: Annotated[str | None, Argument(help="The one to print.")] = None) -> None:
    """List the built-in scenarios, or print one as TOML to edit."""
    if name:
        print(builtin_text(name), end="")
        return
    width = max(map(len, builtin_names()))
    for builtin in builtin_names():
        print(f"{builtin:{width}}  {builtin_text(builtin).splitlines()[0].removeprefix('# ')}")
