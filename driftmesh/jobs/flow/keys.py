"""The scenario keys of the flow job. Lengths in an image are pixels."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveInt, Tag

from cluster.checking import Section
from cluster.sections import RuntimeSection
from driftmesh.scenario.keys import Estimator, Files, Scenario, by_kind
from driftmesh.scenario.reading import ReadSection

Side = Annotated[int, Field(ge=16, le=8192)]
Speed = Annotated[float, Field(ge=-20, le=20)]


def _four_numbers(window: Any) -> Any:
    parts = window.split(",") if isinstance(window, str) else window
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise ValueError("must be four whole numbers: column, row, width, height")
    return parts


Window = Annotated[
    tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt], BeforeValidator(_four_numbers)
]


class CloudsSection(Section):
    kind: Literal["clouds"] = "clouds"
    size: tuple[Side, Side] = (128, 128)
    pixel: Annotated[float, Field(ge=0.001, le=100_000)] = 1000.0
    step: Annotated[float, Field(ge=0.001, le=86_400)] = 300.0
    drift: tuple[Speed, Speed] = (1.2, 1.4)
    swirl: Annotated[float, Field(ge=0, le=5)] = 0.35
    wavelength: Annotated[float, Field(ge=16, le=100_000)] = 110.0
    stationary: bool = False
    noise: Annotated[float, Field(ge=0, le=10)] = 0.02
    growth: Annotated[float, Field(ge=0, le=1)] = 0.0


class ImagesSection(ReadSection):
    kind: Literal["images"] = "images"
    file: Files | None = None
    scale: Literal["auto", "linear", "decibels"] = "auto"
    window: Window | None = None
    coarsen: PositiveInt = 1


FieldSection = Annotated[
    Annotated[CloudsSection, Tag("clouds")] | Annotated[ImagesSection, Tag("images")],
    by_kind("clouds", "images", with_file="images"),
]


class FlowEstimator(Estimator):
    forecast: Annotated[float, Field(gt=0)] | None = None
    threshold: float | None = None


class FlowRuntime(RuntimeSection):
    checkpoint_seconds: NonNegativeFloat = 60.0
    """Rarer than for other jobs, as the ensemble weighs half a kilobyte a pixel."""


class FlowScenario(Scenario):
    field: FieldSection = CloudsSection()
    estimator: FlowEstimator = FlowEstimator()
    runtime: FlowRuntime = FlowRuntime()
