"""What a job puts on a report: maps made of layers, and charts.

An argument typed `Varying` has the shape its docstring gives, and comes in one of four forms:

- an array of that shape, which holds throughout;
- an array with one more leading axis, an entry per step;
- a mapping from some steps to arrays: each holds until the next, and nothing is drawn before the first;
- a function of the step, called only for the steps that are shown.

NaN draws nothing. Pass everything: the page thins what it cannot hold, and says so.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from nodeagent.arrays import Array

Varying: TypeAlias = Array | Mapping[int, Array] | Callable[[int], Array]
Extent: TypeAlias = tuple[float, float, float, float]
Colours: TypeAlias = Literal["viridis", "blues", "greys", "diverging"]


@dataclass(frozen=True)
class Raster:
    """An image of `frames` (y, x), whose first row lies at the bottom edge of the extent.

    `limits` default to the range of the values, less outliers; `extent` to that of the map.
    """

    label: str
    frames: Varying
    colours: Colours = "viridis"
    limits: tuple[float, float] | None = None
    extent: Extent | None = None


@dataclass(frozen=True)
class Points:
    """Markers at `positions` (n, 2), coloured by `values` (n,) and shaped by `status` (n,), a string each.

    The status "ok" is always the round marker.
    """

    label: str
    positions: Varying
    names: Sequence[str] | Array | None = None
    values: Varying | None = None
    status: Varying | None = None
    value_label: str = "value"
    colours: Colours = "viridis"
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Segments:
    """Lines between `positions` (n, 2), joined as the indices `pairs` (k, 2) say, or else two by two.

    `cut` (k,) marks broken ones. "faint" suits links, "solid" estimates and "dashed" a truth.
    With `radio`, `pairs` are links between the network's nodes, and a run's faults fill in `cut`.
    """

    label: str
    positions: Varying
    pairs: Varying | None = None
    cut: Varying | None = None
    style: Literal["faint", "solid", "dashed"] = "faint"
    radio: bool = False


@dataclass(frozen=True)
class Trails:
    """The paths of `positions` (n, 2) up to the current step, or over the last `length` steps."""

    label: str
    positions: Varying
    length: int | None = None


@dataclass(frozen=True)
class Arrows:
    """`vectors` (n, 2) at `positions` (n, 2), along the map's x and y, scaled to fit.

    `covariance` (n, 3) holds var_x, cov_xy, var_y and is drawn as a 90% ellipse at the tip.
    `truth` (n, 2) is a thin second arrow on the same scale.
    """

    label: str
    positions: Varying
    vectors: Varying
    unit: str
    covariance: Varying | None = None
    truth: Varying | None = None
    truth_label: str = "truth"


Layer: TypeAlias = Raster | Points | Segments | Trails | Arrows


@dataclass(frozen=True)
class Map:
    """`layers`, lowest first, at equal aspect over `extent`: left, right, bottom, top.

    A bottom greater than the top makes y run downwards, as in an image. A `section` has depth
    for y, and is stretched to be half as high as it is wide.
    """

    title: str
    extent: Extent
    unit: str
    layers: Sequence[Layer]
    section: bool = False


@dataclass(frozen=True)
class Series:
    """A line with gaps at NaN, and optionally a `band` of (low, high) values around it."""

    label: str
    values: Array
    band: tuple[Array, Array] | None = None
    dashed: bool = False


@dataclass(frozen=True)
class Chart:
    """Series over time, with a value for every step or for each of `steps`; or over `x` if that is given.

    With a `period` (360 for bearings) values wrap around, and a band runs upwards from low to high.
    `x_names` label an `x` of 0, 1, 2... `marked` draws each value as a dot, and its band as a bar.
    """

    title: str
    y_label: str
    series: Sequence[Series]
    steps: Array | None = None
    x: Array | None = None
    x_label: str = ""
    x_names: Sequence[str] = ()
    marked: bool = False
    log_x: bool = False
    log_y: bool = False
    period: float | None = None
    limits: tuple[float, float] | None = None
    caption: str = ""
