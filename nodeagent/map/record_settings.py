"""The settings of `records`, and which of its two maps they stand for."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from nodeagent.errors import InputError
from nodeagent.map.basis import Basis
from nodeagent.map.file_fit import fit_records
from nodeagent.map.learned_map import LearnedMap, reported_basis
from nodeagent.map.method import MapSettings, Recording
from nodeagent.map.mission import require_positive
from nodeagent.map.prior import TYPICAL_DRIFT, Prior, Scales, build_prior
from nodeagent.map.record_filter import RecordFilter
from nodeagent.map.records import BINS
from nodeagent.map.volume import Volume

MOST_FUNCTIONS = 2048
MOST_LEVELS = 8 * BINS
_FILTER_KEYS = ("basis", "thickness", "noise", "ripple", "variance")
_FLEET_SLABS, _MOST_SLABS = 12, 4
"""Slabs in one profile from every vehicle, which keeps a contact under 2 kB, and the most in a profile."""
_UPPER_OCEAN = 200.0
"""Levels are evenly spaced down to this many metres. Below, their spacing grows in step with depth."""


@dataclass(frozen=True)
class RecordsSettings(MapSettings):
    fit: Literal["online", "whole_file"] | None = None
    """Where the mean profile and the scales come from. "online" is the default, unless a key is given that
    only "whole_file" has, as every scenario that the first release saved does."""
    length: tuple[float, float] | None = None
    """Correlation lengths along x and y, in metres. Learned or fitted if unset."""
    memory: float | None = None
    """The correlation time in seconds. Learned or fitted if unset."""
    levels: int | None = None
    """For "online": the levels of a profile. If unset, from 16 for a large fleet to 64 for a small one."""
    basis: int = 512
    """For "whole_file": how many waves make up the map."""
    thickness: float = 0.3
    """For "whole_file": the vertical correlation length, as a share of the water column."""
    noise: float = 0.02
    """For "whole_file": the variance of a bin's own error, as a share of the field's."""
    ripple: float = 0.0
    """Likewise, of errors that a record's bins share, such as internal waves."""
    variance: float | None = None
    """For "whole_file": the field's variance. Each node learns it if unset."""

    relay: ClassVar[str] = "RecordsRelay"

    def __post_init__(self) -> None:
        require_positive(self, "length", "thickness", "memory", "variance")
        if not 1 <= self.basis <= MOST_FUNCTIONS:
            raise InputError(f"basis must be from 1 to {MOST_FUNCTIONS}, not {self.basis}")
        if self.levels is not None and not 2 <= self.levels <= MOST_LEVELS:
            raise InputError(f"levels must be from 2 to {MOST_LEVELS}, not {self.levels}")
        if not (1e-4 <= self.noise <= 1e4 and 0 <= self.ripple <= 1e4):
            raise InputError("noise must be from 0.0001 to 10000, and ripple from 0 to 10000")

    @property
    def online(self) -> bool:
        return self.fit == "online"

    def with_defaults(self, given: Collection[str], recorded: bool) -> Self:
        if self.fit or any(key in given for key in _FILTER_KEYS):
            return self
        return replace(self, fit="online")

    @property
    def unused_keys(self) -> tuple[str, ...]:
        return _FILTER_KEYS if self.online else ("levels",)

    def with_levels(self, volume: Volume, vehicles: int) -> Volume:
        if volume.flat or not self.online:
            return volume
        count = self.levels or BINS * int(np.clip(_FLEET_SLABS // vehicles, 1, _MOST_SLABS))
        top, bottom = volume.depths[0], volume.depths[-1]
        fine = np.linspace(top, bottom, 2001)
        climb = np.append(0, np.cumsum(1 / np.maximum(fine[1:], _UPPER_OCEAN)))
        inner = np.interp(np.linspace(0, climb[-1], count)[1:-1], climb, fine).round(6)
        return replace(volume, depths=(top, *inner.tolist(), bottom))

    @property
    def fits_on(self) -> Literal["whole_file"] | None:
        return None if self.online else "whole_file"

    def fitted(self, recording: Recording) -> dict[str, Any]:
        return fit_records(recording, lambda keys: RecordsSettings(**keys).new_filter(recording.volume))

    def functions(self, volume: Volume) -> Basis:
        return reported_basis(volume) if self.online else self.prior(volume).basis

    def new_map(self, volume: Volume) -> LearnedMap | RecordFilter:
        return LearnedMap(volume, self.length, self.memory) if self.online else self.new_filter(volume)

    def prior(self, volume: Volume) -> Prior:
        length = volume.sides / 5 if self.length is None else np.array(self.length)
        memory = self.memory or float(length.mean()) / TYPICAL_DRIFT
        x, y = (length / volume.sides).tolist()
        scales = Scales(x, y, None if volume.flat else self.thickness, memory, self.noise, self.ripple)
        return build_prior(scales, self.basis)

    def new_filter(self, volume: Volume) -> RecordFilter:
        return RecordFilter(self.prior(volume), self.variance)
