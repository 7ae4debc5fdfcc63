"""The scenario keys that every job shares. Lengths are metres and durations seconds, unless named steps."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    ValidationInfo,
    model_validator,
)

MAX_NODES = 5_000_000
MAX_STEPS = 10_000_000
MAX_ACTORS = 4096


def _locate(path: Path, info: ValidationInfo) -> Path:
    """Paths in a file are relative to that file; paths typed as overrides, to the working folder."""
    context = info.context or {}
    base = Path() if path in context.get("typed", ()) else context.get("folder", Path())
    return (base / path.expanduser()).resolve()


FilePath = Annotated[Path, AfterValidator(_locate)]
Files = Annotated[
    tuple[FilePath, ...], BeforeValidator(lambda files: files if isinstance(files, list | tuple) else [files])
]
Share = Annotated[float, Field(ge=0, le=1)]
Point = tuple[float, float]
Steps = Annotated[int, Field(gt=0, le=MAX_STEPS)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


def by_kind(*kinds: str, with_file: str | None = None) -> Discriminator:
    """Chooses a section by its key `kind`: by default the first, or `with_file` if a file is named."""

    def kind_of(section: Any) -> str:
        if not isinstance(section, dict):
            return str(getattr(section, "kind", ""))
        return str(section.get("kind", with_file if with_file and "file" in section else kinds[0]))

    message = f"kind must be {', '.join(map(repr, kinds[:-1]))} or {kinds[-1]!r}"
    return Discriminator(kind_of, custom_error_type="kind", custom_error_message=message)


class Quality(Section):
    loss: Share = 0.0
    burst: Share = 0.0
    burst_steps: Steps = 5
    duty: Share = 1.0
    duty_steps: Steps = 10
    corrupt: Share = 0.0
    duplicate: Share = 0.0
    reorder: Share = 0.0
    delay: NonNegativeFloat = 0.0
    jitter: NonNegativeFloat = 0.0
    bandwidth: PositiveFloat | None = None


class Timed(Section):
    start: NonNegativeInt = 0
    end: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end is not None and self.end < self.start:
            raise ValueError(f"end ({self.end}) must not come before start ({self.start})")
        return self


class Fault(Timed, Quality):
    """With no key of `Quality`, a cut."""

    nodes: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    others: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    line: tuple[Point, Point] | None = None
    one_way: bool = False

    @model_validator(mode="before")
    @classmethod
    def _cut_by_default(cls, keys: object) -> object:
        plain = isinstance(keys, dict) and not keys.keys() & Quality.model_fields.keys()
        return {**keys, "loss": 1.0} if plain and isinstance(keys, dict) else keys

    @model_validator(mode="after")
    def _has_sides(self) -> Self:
        if self.others and not self.nodes:
            raise ValueError("`others` needs `nodes` for the near side")
        if self.one_way and not (self.nodes or self.line):
            raise ValueError("`one_way` needs `nodes` or `line` to say which way")
        if self.line and self.line[0] == self.line[1]:
            raise ValueError("`line` needs two different points")
        return self


class NodeCrash(Timed):
    nodes: Annotated[tuple[str, ...], Field(min_length=1)]
    forget: bool = False


class Links(Quality):
    faults: tuple[Fault, ...] = ()
    crashes: tuple[NodeCrash, ...] = ()


class RuntimeSection(Section):
    actors: Annotated[int, Field(gt=0, le=MAX_ACTORS)] | None = None
    clock: Literal["replay", "live"] = "replay"
    pace: PositiveFloat | None = None
    checkpoint_seconds: NonNegativeFloat = 10.0


def _host(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,252}", text, re.ASCII):
        raise ValueError("must be a host name or an IPv4 address")
    return text


def _login(text: str) -> str:
    if not re.fullmatch(r"(\w[\w.-]{0,63}@)?\w[\w.-]{0,252}", text, re.ASCII):
        raise ValueError("must be HOST or USER@HOST, with a host name or an IPv4 address")
    return text


class LiveSection(Section):
    """Where a live network's nodes run, and what they read."""

    collector: Annotated[str, AfterValidator(_host)] | None = None
    port: Annotated[int, Field(ge=1024, le=64_000)] = 7400
    hosts: dict[str, Annotated[str, AfterValidator(_login)]] = {}
    sensor: dict[str, Any] | None = None
    sensors: dict[str, dict[str, Any]] = {}
    timeout: Annotated[float, Field(ge=0.1, le=600)] = 2.0
    spool_bytes: Annotated[int, Field(ge=10_000, le=10**13)] = 256_000_000


class Estimator(Section):
    """`method`, and whichever settings that method has."""

    model_config = ConfigDict(extra="allow")
    method: str | None = None


class Scenario(Section):
    """Each job extends this with its own sections."""

    version: Literal[1] = 1
    job: str = "motion"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    steps: Steps | None = None
    estimator: Estimator = Estimator()
    links: Links = Links()
    runtime: RuntimeSection = RuntimeSection()
    live: LiveSection | None = None
