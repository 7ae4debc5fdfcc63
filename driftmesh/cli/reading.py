"""The options that say how to read a file, for every command that reads one."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, TypeVar

from typer import Option

Result = TypeVar("Result")


def _text(metavar: str, help_text: str) -> Any:
    return Annotated[str | None, Option(metavar=metavar, help=help_text)]


_OPTIONS = {
    "timezone": _text("ZONE", "The zone of times that name none. [default: UTC]"),
    "variable": _text("NAME", "The values to use, if there are several."),
    "date_order": _text("dmy|mdy|ymd", "How to read dates such as 01/02/2024."),
    "decimal": _text("point|comma", "The decimal mark in numbers such as 1,234."),
    "encoding": _text("NAME", "The code page of text that is not Unicode, such as cp1251."),
    "sheet": _text("NAME", "The sheet of a workbook, if several fit."),
    "missing": Annotated[
        list[str] | None, Option(metavar="WORD", help="A further code for a missing value. Repeatable.")
    ],
    "crs": _text("metres|km|degrees|EPSG:N", "What x and y are."),
    "step": Annotated[
        float | None, Option(metavar="SECONDS", help="The common step of readings, or of undated images.")
    ],
    "cumulative": Annotated[bool | None, Option("--cumulative", help="The readings are running totals.")],
}


def reading(*names: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Adds these options (or all) to a command, which gets those given as the dictionary `read_options`."""
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_OPTIONS[name])
        for name in names or _OPTIONS
    ]

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(function, assigned=("__name__", "__doc__"))
        def command(**arguments: Any) -> Result:
            values = {item.name: arguments.pop(item.name) for item in added}
            given = {name: value for name, value in values.items() if value not in (None, [])}
            return function(**arguments, read_options=given)

        own = [
            item for item in inspect.signature(function).parameters.values() if item.name != "read_options"
        ]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {item.name: item.annotation for item in [*own, *added]}
        return command

    return decorate
