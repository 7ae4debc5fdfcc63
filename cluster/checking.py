"""Checks a section of keys against its model, and words the first fault for the user."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from nodeagent.errors import InputError, suggest

Model = TypeVar("Model")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class BadKeyError(InputError):
    """One key is wrong. Whoever knows which file it came from can add that to the message."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(f"{key}: {cause}")
        self.key, self.cause = key, cause


def check_section(
    model: type[Model], keys: Mapping[str, Any], prefix: str = "", context: Mapping[str, Any] | None = None
) -> Model:
    """`keys` as a pydantic model or a dataclass. `prefix` is the dotted name of their section."""
    if dataclasses.is_dataclass(model):
        known = [f"{prefix}{item.name}" for item in dataclasses.fields(model)]
        if unknown := [prefix + key for key in keys if prefix + key not in known]:
            raise BadKeyError(unknown[0], f"unknown key for this method. {suggest(unknown[0], known)}")
    try:
        return TypeAdapter(model).validate_python(keys, context=context)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to report.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = prefix + _dotted(keys, problem["loc"], problem["type"] == "missing")
    if problem["type"] == "extra_forbidden":
        raise BadKeyError(key, f"unknown key. {_nearest_key(key, set(_all_keys(model)))}")
    if problem["type"] == "missing":
        raise BadKeyError(key, f"missing. Add it, or pass --set {key}=VALUE.")
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must").rstrip(".")
    shown = "" if isinstance(problem["input"], dict) else f", not {problem['input']!r:.60}"
    raise BadKeyError(key.rstrip("."), f"{cause}{shown}.")


def _dotted(keys: Any, location: Iterable[int | str], missing: bool) -> str:
    """A key as the user wrote it, without the names that pydantic adds for the branches of a union."""
    parts, text = list(location), ""
    for number, part in enumerate(parts):
        if isinstance(keys, dict) and (part in keys or (missing and number == len(parts) - 1)):
            keys, text = keys.get(part), f"{text}.{part}"
        elif isinstance(keys, list | tuple) and isinstance(part, int) and part < len(keys):
            keys, text = keys[part], f"{text}[{part + 1}]"
    return text.lstrip(".")


def _all_keys(annotation: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, item in annotation.model_fields.items():
            yield prefix + name
            yield from _all_keys(item.annotation, f"{prefix}{name}.")
    for inner in get_args(annotation):
        yield from _all_keys(inner, prefix)


def _nearest_key(key: str, known: set[str]) -> str:
    if key in known:
        return "It belongs to another `kind`."
    last = key.rpartition(".")[2]
    misplaced = [name for name in known if name.rpartition(".")[2] == last]
    return f"Did you mean '{min(misplaced, key=len)}'?" if misplaced else suggest(key, known)
