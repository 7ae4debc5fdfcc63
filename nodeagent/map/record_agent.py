"""The `records` method on a vehicle: cut each dive into records, swap records with a relay, filter each once.

At the surface a vehicle asks the nearest relay for what it lacks and sends its own unacknowledged records.
It asks up to three times, until both hold the same, and turns to the next relay if one is silent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nodeagent.agent import Group, Kind, State
from nodeagent.arrays import Array, Floats, Table
from nodeagent.errors import InputError
from nodeagent.map import ledger, records
from nodeagent.map.basis import Basis
from nodeagent.map.fitting import fit_records
from nodeagent.map.method import MapOrders, MapSettings, Recording
from nodeagent.map.mission import Shape, require_positive
from nodeagent.map.prior import TYPICAL_DRIFT, Prior, Scales, build_prior
from nodeagent.map.record_filter import RecordFilter
from nodeagent.map.steering import best_heading, own_waters
from nodeagent.map.vehicle import NO_RELAY, Vehicle
from nodeagent.map.volume import Volume
from nodeagent.members import MemberAgent, Message, Named

ROUNDS = 6
MOST_FUNCTIONS = 2048
_SILENT_DIVES = 4
"""A vehicle unheard of for this many dives is no longer left its share of the sea."""


@dataclass(frozen=True)
class RecordsSettings(MapSettings):
    basis: int = 512
    """How many waves make up the map."""
    length: tuple[float, float] | None = None
    """Correlation lengths along x and y, in metres. If unset, a fifth of the volume's sides."""
    thickness: float = 0.3
    """The vertical correlation length, as a share of the water column."""
    memory: float | None = None
    """The correlation time in seconds. If unset, it follows from `length`."""
    noise: float = 0.02
    """The variance of a bin's own error, as a share of the field's."""
    ripple: float = 0.0
    """Likewise, of errors that a record's bins share, such as internal waves."""
    variance: float | None = None
    """The field's variance. Each node learns it if unset."""

    relay: ClassVar[str] = "RecordsRelay"

    def __post_init__(self) -> None:
        require_positive(self, "length", "thickness", "memory", "variance")
        if not 1 <= self.basis <= MOST_FUNCTIONS:
            raise InputError(f"basis must be from 1 to {MOST_FUNCTIONS}, not {self.basis}")
        if not (1e-4 <= self.noise <= 1e4 and 0 <= self.ripple <= 1e4):
            raise InputError("noise must be from 0.0001 to 10000, and ripple from 0 to 10000")

    def prior(self, volume: Volume) -> Prior:
        length = volume.sides / 5 if self.length is None else np.array(self.length)
        memory = self.memory or float(length.mean()) / TYPICAL_DRIFT
        x, y = (length / volume.sides).tolist()
        scales = Scales(x, y, None if volume.flat else self.thickness, memory, self.noise, self.ripple)
        return build_prior(scales, self.basis)

    def new_filter(self, volume: Volume) -> RecordFilter:
        return RecordFilter(self.prior(volume), self.variance)

    def functions(self, volume: Volume) -> Basis:
        return self.prior(volume).basis

    @property
    def fits_whole_file(self) -> bool:
        return True

    def fitted(self, recording: Recording) -> dict[str, Any]:
        return fit_records(recording, lambda keys: RecordsSettings(**keys).new_filter(recording.volume))


class RecordVehicle(Vehicle):
    def __init__(self, node: int, group: Group, orders: MapOrders[RecordsSettings]) -> None:
        super().__init__(node, group, orders)
        self.filter = orders.method.new_filter(orders.mission.volume)
        self.ledger = ledger.Ledger()
        self.acknowledged: ledger.Ranges = {}
        """What a relay last said it holds."""
        self._boot, self._sequence = 0, ledger.SEQUENCES
        self.step = -1
        self._restored = False

    def sense(self, step: int, samples: Table) -> None:
        if self._restored and step != self.step + 1:
            # It may have sent records since its checkpoint, and must not give their names to others.
            self._sequence = ledger.SEQUENCES
        self._restored = False
        self._new: list[Array] = []
        self._silences, self._answered = 0, True
        super().sense(step, samples)

    def assimilate(self, time: Floats, points: Floats, values: Floats) -> None:
        made = records.summarise_dive(time, points, values, self.mission.dive / records.RECORDS_PER_DIVE)
        for record in made[:, None]:
            if self._sequence == ledger.SEQUENCES:
                self._boot, self._sequence = self.step % 2**32, 0
            records.sign(record, self.node, self._boot, self._sequence)
            self._sequence += 1
            self._new.append(self.ledger.add(record))

    def speak(self, turn: int) -> Named:
        met = self.relay != NO_RELAY
        if turn % 2 or not self.in_reach or (met and self.ledger.held == self.acknowledged):
            return
        self._silences += not self._answered
        self._answered = False
        relay = self.relay if met else self.in_reach[self._silences % len(self.in_reach)]
        # Until this relay has said what it holds, it is only sure to lack the vehicle's own records.
        yield from ledger.records_message(
            relay, self.ledger.missing_from(self.acknowledged, None if met else self.node)
        )
        yield from ledger.held_message(relay, self.ledger.held, asks=True)

    def listen(self, message: Message) -> None:
        if message.kind == "records":
            self._new.append(self.ledger.add(ledger.records_in(message)))
            ledger.include(self.acknowledged, self._new[-1])
        else:
            self.acknowledged = ledger.ranges_from(message.rows)
            self.relay, self._answered = message.sender, True

    def settle(self) -> None:
        if self._new:
            self.filter.absorb(np.concatenate(self._new), self.now)

    def informative_heading(self, place: Floats) -> float:
        volume, leg, latest = self.mission.volume, self.mission.leg, self.ledger.latest()
        where = records.places(latest)
        # A wave glider does not stand in for one that dives, nor does a vehicle long unheard of.
        peers = (latest["origin"] != self.node) & (
            latest["time"] > self.now - _SILENT_DIVES * self.mission.dive
        )
        peers &= where[:, 3] >= self.levels.max() / 2
        targets, shares = own_waters(volume, place, volume.corner + volume.sides * where[peers, :2], leg)
        return best_heading(volume, place, leg, lambda xy: self.filter.gain(xy, self.levels, targets, shares))

    def weights(self) -> Floats:
        return self.filter.mean_at(self.now)

    def sigma(self, shape: Shape) -> Floats:
        return self.filter.sigma(self.now, shape)

    def save(self) -> State:
        return super().save() | {
            "filter": self.filter.save(),
            "ledger": self.ledger.save(),
            "acknowledged": ledger.range_rows(self.acknowledged),
            "next": [self._boot, self._sequence],
            "step": self.step,
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.filter.restore(state["filter"])
        self.ledger.restore(state["ledger"])
        self.acknowledged = ledger.ranges_from(state["acknowledged"])
        self._boot, self._sequence = state["next"]
        self.step, self._restored = state["step"], True


class RecordsAgent(MemberAgent):
    rounds = ROUNDS
    kinds: Mapping[str, Kind] = ledger.KINDS

    def __init__(self, group: Group, settings: MapOrders[RecordsSettings]) -> None:
        self.settings = settings
        super().__init__(group)

    def new_member(self, node: int) -> RecordVehicle:
        return RecordVehicle(node, self.group, self.settings)
