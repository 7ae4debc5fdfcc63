"""What a job puts on a report: maps made of layers, and charts.

An argument typed `Varying` has the shape its docstring gives, and comes in one of four forms:

- an array of that shape, which holds throughout;
- an array with one more leading axis, an entry per step;
- a mapping from some steps to arrays: each holds until the next, and nothing is drawn before the first;
- a function of the step, called only for the steps that are shown.

NaN means unknown. Pass everything: the page thins what it cannot hold, and says so.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from fieldserver.projection import Projection
from nodeagent.arrays import Array

Varying: TypeAlias = Array | Mapping[int, Array] | Callable[[int], Array]
Extent: TypeAlias = tuple[float, float, float, float]
Colours: TypeAlias = Literal["viridis", "blues", "rain", "greys", "diverging"]
Scale: TypeAlias = Literal["linear", "sqrt", "log"]


@dataclass(frozen=True)
class Series:
    """A line with gaps at NaN, and optionally a `band` of (low, high) values around it."""

    label: str
    values: Array
    band: tuple[Array, Array] | None = None
    dashed: bool = False


@dataclass(frozen=True)
class Fan:
    """The forecast issued at the step shown, for `leads` seconds ahead.

    `quantiles` (lead, 5) holds its 5%, 25%, 50%, 75% and 95% points.
    """

    label: str
    leads: Array
    quantiles: Varying


@dataclass(frozen=True)
class Chart:
    """Series over time, with a value for every step or for each of `steps`; or over `x` if that is given.

    With a `period` (360 for bearings) values wrap around, and a band runs upwards from low to high.
    `x_names` label an `x` of 0, 1, 2... `marked` draws each value as a dot, and its band as a bar.
    A chart with a `fan` shows only the hours around the step shown.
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
    fan: Fan | None = None


@dataclass(frozen=True)
class Details:
    """The charts that open on a click: `chart(index)` for each of a layer's items.

    Where the page cannot hold them all, those `preferred` come first. The page opens with the first.
    """

    chart: Callable[[int], Chart]
    preferred: Sequence[int] | Array = ()


@dataclass(frozen=True)
class Option:
    """One entry of a selector, such as `Option("Depth", "50 m")`.

    The page has one control for each `selector`, with its entries in the order in which they first
    appear. It starts at the entry that is the `default`, or else at the first.
    """

    selector: str
    name: str
    default: bool = False


@dataclass(frozen=True)
class _Layer:
    label: str
    when: Option | None = field(default=None, kw_only=True)
    """With this the layer is drawn only while that entry is selected."""


@dataclass(frozen=True)
class Raster(_Layer):
    """An image of `frames` (y, x), whose first row lies at the bottom edge of the extent.

    Unknown pixels are hatched, and the legend calls them `unknown`; with "" they are left clear.
    `extent` defaults to that of the map. `limits` default to the range of the values less outliers, and
    the rasters and points of one map whose values have the same label share them. A "sqrt" or "log"
    `scale` spreads the colours over small values, as rain needs, and still shows the user's unit.
    """

    frames: Varying
    colours: Colours = "viridis"
    limits: tuple[float, float] | None = None
    extent: Extent | None = None
    scale: Scale = "linear"
    unknown: str = "unknown"


@dataclass(frozen=True)
class Points(_Layer):
    """Markers at `positions` (n, 2), coloured by `values` (n,) and shaped by `status` (n,), a string each.

    A status has the same shape on every map and in `driftmesh watch`; without one, the label sets the
    shape. `names` are written beside the markers where they fit. `dots` are small, for many samples.
    """

    positions: Varying
    names: Sequence[str] | Array | None = None
    values: Varying | None = None
    status: Varying | None = None
    value_label: str = "value"
    colours: Colours = "viridis"
    limits: tuple[float, float] | None = None
    scale: Scale = "linear"
    dots: bool = False
    details: Details | None = None


@dataclass(frozen=True)
class Segments(_Layer):
    """Lines between `positions` (n, 2), joined as the indices `pairs` (k, 2) say, or else two by two.

    `cut` (k,) marks broken ones. "faint" suits links, "solid" estimates and "dashed" a truth.
    With `radio`, `pairs` are links between the network's nodes, and a run's faults fill in `cut`.
    """

    positions: Varying
    pairs: Varying | None = None
    cut: Varying | None = None
    style: Literal["faint", "solid", "dashed"] = "faint"
    radio: bool = False


@dataclass(frozen=True)
class Outlines(_Layer):
    """Fixed shapes such as catchments and coasts.

    Each is a list of lines (k, 2); a ring ends at its start.
    """

    shapes: Sequence[Sequence[Array]]
    names: Sequence[str] = ()
    style: Literal["faint", "solid", "dashed"] = "solid"
    details: Details | None = None


@dataclass(frozen=True)
class Trails(_Layer):
    """The paths of `positions` (n, 2) up to the current step, or over the last `length` steps."""

    positions: Varying
    length: int | None = None


@dataclass(frozen=True)
class Arrows(_Layer):
    """`vectors` (n, 2) at `positions` (n, 2), along the map's x and y, scaled to fit.

    `covariance` (n, 3) holds var_x, cov_xy, var_y and is drawn as a 90% ellipse at the tip.
    `truth` (n, 2) is a thin second arrow on the same scale.
    """

    positions: Varying
    vectors: Varying
    unit: str
    covariance: Varying | None = None
    truth: Varying | None = None
    truth_label: str = "truth"


Layer: TypeAlias = Raster | Points | Segments | Outlines | Trails | Arrows


@dataclass(frozen=True)
class Map:
    """`layers`, lowest first, at equal aspect over `extent`: left, right, bottom, top.

    A bottom greater than the top makes y run downwards, as in an image. A `section` has depth for y and
    `x_label` for x, and is stretched to be half as high as it is wide. With the `projection` of its metres
    a map has longitudes and latitudes, and can show a background. With `when` it is on the page only
    while that entry is selected.
    """

    title: str
    extent: Extent
    unit: str
    layers: Sequence[Layer]
    section: bool = False
    projection: Projection | None = None
    x_label: str = "x"
    caption: str = ""
    when: Option | None = None
