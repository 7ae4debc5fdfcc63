"""Relays that run asynchronous consensus on information vectors and matrices of any size.

A relay sleeps until a node calls it. It answers, wakes the relays that it can reach, and all who took
part average at once (see `nodeagent.fusion`). It converges to the exact average on a fixed, connected
graph, and on a changing one as long as every node keeps taking part and nothing is lost.
"""

from dataclasses import dataclass

import numpy as np

from nodeagent import fusion
from nodeagent.agent import EVERYONE, Group, State
from nodeagent.arrays import Floats, Table
from nodeagent.errors import InputError
from nodeagent.fusion import Averaging, Information
from nodeagent.map.basis import Basis
from nodeagent.map.consensus_agent import ConsensusSettings
from nodeagent.map.method import MapOrders
from nodeagent.map.mission import Shape, require_positive
from nodeagent.members import Member, MemberAgent, Message, Named, one_row

MOST_UNKNOWNS = 4096


@dataclass(frozen=True)
class AverageSettings:
    size: int
    """The number of unknowns."""
    relays: tuple[int, ...]
    """The relays' node numbers."""
    prior: float = 1e6
    """Each unknown's variance at the start, about zero."""

    def __post_init__(self) -> None:
        require_positive(self, "prior")
        if not 1 <= self.size <= MOST_UNKNOWNS:
            raise InputError(f"size must be from 1 to {MOST_UNKNOWNS}, not {self.size}")


class Averager(Member):
    def __init__(self, node: int, settings: AverageSettings) -> None:
        self.node, self.settings, self.relays = node, settings, settings.relays
        self.information = Information.vague(settings.size, settings.prior)

    def sense(self, step: int, samples: Table) -> None:
        self.step, self._exchange = step, Averaging()
        self._to_answer: list[int] = []
        self._has_called = False

    def speak(self, turn: int) -> Named:
        if turn < fusion.TELLING_TURN and self._exchange.partners:
            callers, self._to_answer, self._has_called = self._to_answer, [], True
            yield "call", {"to": np.array([EVERYONE, *sorted(set(callers))])}
        elif turn == fusion.TELLING_TURN and self._has_called:  # Or nobody counts it as a partner.
            yield from self._exchange.tell(self.information, EVERYONE)

    def hear(self, message: Message) -> None:
        if message.kind == "information":
            self._exchange.take(message)
        elif not message.age:
            self._exchange.partners.add(message.sender)
            if message.sender not in self.relays:
                self._to_answer.append(message.sender)

    def conclude(self) -> Named:
        exchange, self._exchange = self._exchange, Averaging()
        mixed = exchange.result()
        # A factorisation costs as much as the exchange, so estimates are checked where they enter the relays.
        if mixed and not exchange.partners <= set(self.relays) and not mixed.is_sound():
            mixed = None
        self.information = mixed or self.information
        try:
            return list(self.results(changed=mixed is not None))
        except np.linalg.LinAlgError:  # Another relay is faulty.
            self.information = Information.vague(self.settings.size, self.settings.prior)
            return ()

    def results(self, changed: bool) -> Named:
        if changed:
            mean, covariance = self.information.moments()
            yield "average", one_row(mean=mean, variance=covariance.diagonal())

    def save(self) -> State:
        return dict(vars(self.information))

    def restore(self, state: State) -> None:
        self.information = Information(**state)


class AverageRelay(MemberAgent):
    rounds = fusion.ROUNDS

    def __init__(self, group: Group, settings: AverageSettings) -> None:
        self.settings, self.kinds = settings, fusion.consensus_kinds(settings.size)
        super().__init__(group)

    def new_member(self, node: int) -> Averager:
        return Averager(node, self.settings)


class MapAverager(Averager):
    """The same relay, reporting its unknowns as a map."""

    def __init__(
        self, node: int, settings: AverageSettings, orders: MapOrders[ConsensusSettings], basis: Basis
    ) -> None:
        super().__init__(node, settings)
        self.mission, self.basis = orders.mission, basis

    def results(self, changed: bool) -> Named:
        return self.mission.reports(self.node, self.step, self.information.mean, self._sigma)

    def _sigma(self, shape: Shape) -> Floats:
        return np.sqrt(self.basis.variance(self.information.moments()[1], shape))


class ConsensusRelay(AverageRelay):
    def __init__(self, group: Group, settings: MapOrders[ConsensusSettings]) -> None:
        self.orders, self.basis = settings, settings.method.functions(settings.mission.volume)
        super().__init__(
            group, AverageSettings(self.basis.size, settings.mission.relays, settings.method.prior)
        )

    def new_member(self, node: int) -> MapAverager:
        return MapAverager(node, self.settings, self.orders, self.basis)
