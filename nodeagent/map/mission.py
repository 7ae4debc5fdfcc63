"""What every node of a mapping network is told beforehand, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from nodeagent.arrays import Floats
from nodeagent.errors import InputError
from nodeagent.map.volume import Climate, Volume
from nodeagent.members import Named, one_row

Shape = tuple[int, int, int]
Steering = Literal["covariance", "random"]


@dataclass(frozen=True)
class Mission:
    volume: Volume
    relays: tuple[int, ...] = ()
    """The relays' node numbers, the satellite's among them."""
    satellite: int | None = None
    """The relay that is in reach everywhere, and is called last."""
    relay_range: float | None = None
    """Metres; None for no limit."""
    dive: float = 5400.0
    """The usual seconds between surfacings."""
    leg: float = 4500.0
    """The most metres that a vehicle makes in a dive."""
    climate: Climate = field(default_factory=Climate)
    grid: Shape = (30, 30, 30)
    """Points along x, y and depth on which sigma is reported."""
    report_every: int = 6
    """Steps between a node's reports of its weights, counted from `report_at`."""
    map_every: int = 36
    """Likewise, between the reports of sigma, which only `presenters` make."""
    report_at: int = 0
    presenters: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require_positive(self, "dive", "leg", "relay_range", "report_every", "map_every")

    def reports(
        self, node: int, step: int, weights: Callable[[], Floats], sigma: Callable[[Shape], Floats]
    ) -> Named:
        """The tables `weights` and `sigma`, when they are due. Both are in units of the climate's spread."""
        largest = np.finfo(np.float32).max
        maps = (step - self.report_at) % self.map_every == 0
        if maps or (step - self.report_at) % self.report_every == 0:
            yield "weights", one_row(weights=weights().clip(-largest, largest).astype(np.float32))
        if maps and node in self.presenters:
            yield "sigma", one_row(sigma=sigma(self.grid).clip(0, largest).astype(np.float32))

    def relays_near(self, place: Floats, positions: Floats) -> list[int]:
        """The relays to call from a place, in order."""
        buoys = [relay for relay in self.relays if relay != self.satellite]
        distance = np.hypot(*(positions[buoys] - place).T)
        reach = self.relay_range or np.inf
        near = [buoys[rank] for rank in np.argsort(distance, kind="stable") if distance[rank] <= reach]
        return near if self.satellite is None else [*near, self.satellite]


def require_positive(settings: object, *names: str) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None and not np.all(
            (np.array(value) > 1e-30) & (np.array(value) < 1e30)
        ):
            raise InputError(f"{name} must be a finite number above 0, not {value}")
