"""The reader's options as scenario keys and as keywords of the Python functions."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import BeforeValidator, PositiveFloat

from cluster.checking import Section
from driftmesh.api import RunOptions
from driftmesh.readers.options import ReadOptions

Words = Annotated[
    tuple[str, ...], BeforeValidator(lambda words: words if isinstance(words, list | tuple) else [words])
]


class ReadSection(Section):
    """Extended by each section that names an input file."""

    timezone: str | None = None
    variable: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Words = ()
    crs: str | None = None
    step: PositiveFloat | None = None
    cumulative: bool = False

    def read_options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include=set(ReadSection.model_fields)))


class ReadKeywords(TypedDict, total=False):
    timezone: str | None
    variable: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    sheet: str | None
    missing: str | float | Sequence[str | float]
    crs: str | None
    step: float | None
    cumulative: bool


class FileRunOptions(RunOptions, ReadKeywords, total=False):
    """The keyword arguments of the public functions that read a user's files."""


def split_keywords(options: FileRunOptions) -> tuple[dict[str, Any], RunOptions]:
    """Those for the reader, and the rest."""
    rest: Any = dict(options)
    return {name: rest.pop(name) for name in ReadSection.model_fields if name in rest}, rest
