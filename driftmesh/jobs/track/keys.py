"""The scenario keys of the track job."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, Tag

from cluster.checking import Section
from cluster.sections import Share
from driftmesh.scenario.keys import FilePath, Scenario, by_kind
from driftmesh.scenario.reading import ReadSection

Positive = Annotated[float, Field(ge=1e-6, le=1e9)]


class NetworkSection(Section):
    nodes: Annotated[int, Field(gt=0)] | None = None
    range: Positive | None = None


class PassageSection(Section):
    """The keys before `numbered` are those of `Passage`."""

    kind: Literal["passage"] = "passage"
    objects: Annotated[int, Field(gt=0, le=100_000)] = 100
    length: Positive = 1.0
    width: Positive = 1.0
    walls: Literal[0, 1, 2] = 1
    angles: Annotated[tuple[Annotated[float, Field(gt=0, lt=180)], ...], Field(min_length=1)] = (63.0, 117.0)
    angle_scatter: Annotated[float, Field(ge=0, le=90)] = 5.0
    scatter: Share = 0.02
    beam: Literal["line", "half"] = "line"
    reach: Positive | None = None
    speeds: tuple[Positive, Positive] = (0.01, 0.1)
    period: Positive = 200.0
    noise: Annotated[NonNegativeFloat, Field(le=1e6)] = 0.01
    missed: Share = 0.0
    false: Share = 0.0
    false_seconds: Positive = 3.0
    numbered: bool = True
    anchors: Literal["tracks", "sensors", "none"] = "tracks"
    step: Positive | None = None


class LogSection(ReadSection):
    kind: Literal["crossings"] = "crossings"
    file: FilePath | None = None
    known_tracks: FilePath | None = None
    known_sensors: FilePath | None = None


class SensorsSection(ReadSection):
    """No field: the nodes read real tripwires. The reader's keys are for the anchors."""

    kind: Literal["sensors"] = "sensors"
    known_tracks: FilePath | None = None
    known_sensors: FilePath | None = None


FieldSection = Annotated[
    Annotated[PassageSection, Tag("passage")]
    | Annotated[LogSection, Tag("crossings")]
    | Annotated[SensorsSection, Tag("sensors")],
    by_kind("passage", "crossings", "sensors", with_file="crossings"),
]


class OutputSection(Section):
    inputs: bool = False


class TrackScenario(Scenario):
    network: NetworkSection = NetworkSection()
    field: FieldSection = PassageSection()
    output: OutputSection = OutputSection()
