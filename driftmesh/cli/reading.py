"""The options that say how to read a file, for every command that reads one."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from functools import wraps
from typing import Annotated, Any, TypeVar, get_args

from typer import Option

from driftmesh.readers.options import Input, ReadOptions, flag

Result = TypeVar("Result")


def _parameter(option: Field[Any]) -> inspect.Parameter:
    """Choices are taken as plain text here, so that `ReadOptions` words the refusal of a wrong one."""
    kind: Any = float if float in get_args(option.type) else str
    kind = bool if option.default is False else list[str] if option.default == () else kind
    shown = Option(
        flag(option.name), metavar=option.metadata["metavar"] or None, help=option.metadata["help"]
    )
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, shown]
    )


def reading(kind: Input | None = None) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Adds the options for this kind of input, or all. The command gets those given as `read_options`."""
    added = [_parameter(one) for one in fields(ReadOptions) if kind in (None, *one.metadata["inputs"])]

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
