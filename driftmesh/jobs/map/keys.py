"""The scenario keys of the map job."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    Tag,
    model_validator,
)

from cluster.checking import Section
from driftmesh.scenario.keys import FilePath, Files, Scenario, Seconds, by_kind
from driftmesh.scenario.reading import ReadSection
from driftmesh.scenario.relays import RelaysSection

MAX_VEHICLES = 200
MAX_GRID_POINTS = 1_000_000


def _rising(bounds: tuple[float, float]) -> tuple[float, float]:
    _ordered((bounds[0] + 0.001, bounds[1]))
    return bounds


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if not bounds[0] < bounds[1]:
        raise ValueError("must be [low, high]")
    return bounds


Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]
Bounds = Annotated[tuple[Coordinate, Coordinate], AfterValidator(_rising)]
Speed = Annotated[float, Field(ge=-10, le=10)]
GridSize = Annotated[int, Field(ge=2, le=200)]


class NetworkSection(Section):
    nodes: Annotated[int, Field(gt=0, le=MAX_VEHICLES)] = 12
    wave_gliders: NonNegativeInt | None = None
    speed: Annotated[float, Field(ge=0.001, le=10)] = 0.7
    pitch: Annotated[float, Field(ge=1, le=89)] = 26.0
    dive: Seconds | None = None
    dive_spread: NonNegativeFloat | None = None

    @model_validator(mode="after")
    def _enough(self) -> Self:
        if (self.wave_gliders or 0) > self.nodes:
            raise ValueError(
                f"wave_gliders ({self.wave_gliders}) are counted among nodes ({self.nodes}). Lower it"
            )
        return self


class VolumeSection(Section):
    x: Bounds | None = None
    y: Bounds | None = None
    depth: Bounds | None = None


class MapRelays(RelaysSection):
    satellite: bool = False


class Simulation(Section):
    interval: Seconds = 6.0
    noise: NonNegativeFloat = 0.03
    current: tuple[Speed, Speed] = (0.0, 0.0)
    gyre: Speed = 0.0


class SyntheticSection(Simulation):
    kind: Literal["synthetic"] = "synthetic"
    step: Seconds | None = None


class FileSection(ReadSection):
    cumulative: Literal[False] = False
    step: Seconds | None = None


class GridSection(FileSection, Simulation):
    kind: Literal["grid"] = "grid"
    file: FilePath


class SamplesSection(FileSection):
    kind: Literal["samples"] = "samples"
    file: Files | None = None
    land: FilePath | None = None
    fix_gap: NonNegativeFloat = 0.0
    valid: Annotated[tuple[float, float], AfterValidator(_ordered)] | None = None


FieldSection = Annotated[
    Annotated[SyntheticSection, Tag("synthetic")]
    | Annotated[GridSection, Tag("grid")]
    | Annotated[SamplesSection, Tag("samples")],
    by_kind("synthetic", "grid", "samples", with_file="grid"),
]


class OutputSection(Section):
    grid: tuple[GridSize, GridSize, GridSize] = (30, 30, 30)
    maps: Annotated[int, Field(gt=0, le=200)] = 24
    inputs: bool = False

    @model_validator(mode="after")
    def _fits(self) -> Self:
        points = self.grid[0] * self.grid[1] * self.grid[2]
        if points > MAX_GRID_POINTS or points * self.maps > 25 * MAX_GRID_POINTS:
            raise ValueError(
                f"the limits are {MAX_GRID_POINTS:,} points in grid, and 25 times that in all maps. Lower one"
            )
        return self


class MapScenario(Scenario):
    network: NetworkSection = NetworkSection()
    relays: MapRelays = MapRelays()
    volume: VolumeSection = VolumeSection()
    field: FieldSection = SyntheticSection()
    output: OutputSection = OutputSection()
