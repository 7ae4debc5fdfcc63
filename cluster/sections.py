"""The sections that say how any network is run: `links`, `runtime` and `live`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from cluster.checking import Section

MAX_STEPS = 10_000_000
MAX_ACTORS = 4096

Share = Annotated[float, Field(ge=0, le=1)]
Point = tuple[float, float]
Steps = Annotated[int, Field(gt=0, le=MAX_STEPS)]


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
    field_servers: Annotated[int, Field(gt=0, le=MAX_ACTORS)] | None = None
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


class PublishSection(Section):
    """Each node publishes the nowcast of its own places over MQTT."""

    address: str
    """`mqtt://[USER@]HOST[:PORT]/TOPIC`, or `mqtts://`."""
    ca_file: str | None = None
    """On the nodes: the certificate of the broker's authority, if the system does not know it."""
    password_file: str | None = None
    """On the nodes: a file that holds the password."""
    alert_chance: Share = 0.5
    """An alert is raised when the chance of passing `nowcast.threshold` reaches this at any lead."""


class LiveSection(Section):
    """Where a live network's nodes run, and what they read."""

    collector: Annotated[str, AfterValidator(_host)] | None = None
    port: Annotated[int, Field(ge=1024, le=64_000)] = 7400
    hosts: dict[str, Annotated[str, AfterValidator(_login)]] = Field(default_factory=dict)
    sensor: dict[str, Any] | None = None
    sensors: dict[str, dict[str, Any]] = Field(default_factory=dict)
    timeout: Annotated[float, Field(ge=0.1, le=600)] = 2.0
    spool_bytes: Annotated[int, Field(ge=10_000, le=10**13)] = 256_000_000
    publish: PublishSection | None = None
