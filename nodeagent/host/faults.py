"""The fault plan: what happens to each message and node, as a function of seed, step and link."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nodeagent.arrays import Floats, Ints, Mask
from nodeagent.keyed_random import happens, uniform


@dataclass(frozen=True)
class Period:
    """The steps from `start` up to, and not including, `end`."""

    start: int = 0
    end: int | None = None

    def covers(self, step: int) -> bool:
        return self.start <= step and (self.end is None or step < self.end)


@dataclass(frozen=True)
class LinkFault(Period):
    """Degrades some links for a while. Faults that overlap act independently, and their delays add."""

    nodes: tuple[int, ...] | None = None
    """The links between these nodes and `others`; all links if None."""
    others: tuple[int, ...] | None = None
    """Every node outside `nodes` if None."""
    one_way: bool = False
    """Only from `nodes` to `others`; with `line`, only from its left to its right."""
    line: tuple[tuple[float, float], tuple[float, float]] | None = None
    """Only the links that cross the endless line through these two points."""
    loss: float = 0.0
    burst: float = 0.0
    burst_steps: int = 5
    duty: float = 1.0
    duty_steps: int = 10
    corrupt: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    bandwidth: float | None = None

    def selects(self, sender: Ints, receiver: Ints, positions: Floats) -> Mask:
        chosen = np.ones(len(sender), bool)
        if self.nodes is not None:
            chosen = self._leads(sender, receiver, self.nodes)
            if not self.one_way:
                chosen |= self._leads(receiver, sender, self.nodes)
        if self.line is not None:
            (x0, y0), (x1, y1) = self.line
            left = (x1 - x0) * (positions[:, 1] - y0) > (y1 - y0) * (positions[:, 0] - x0)
            chosen &= left[sender] & ~left[receiver] if self.one_way else left[sender] != left[receiver]
        return chosen

    def ways(self, pairs: Ints, positions: Floats) -> Mask:
        """(2, link): whether it selects each link forwards, and backwards."""
        return np.array([self.selects(pairs[:, way], pairs[:, 1 - way], positions) for way in (0, 1)])

    def _leads(self, source: Ints, target: Ints, nodes: tuple[int, ...]) -> Mask:
        arrives = ~np.isin(target, nodes) if self.others is None else np.isin(target, self.others)
        return np.isin(source, nodes) & arrives


@dataclass(frozen=True)
class Crash(Period):
    """Nodes that neither sample, talk nor report for a while."""

    nodes: tuple[int, ...] = ()
    forget: bool = False
    """Whether they restart with nothing, rather than with their state."""


def _among(nodes: Ints, crashes: list[Crash]) -> Mask | None:
    return np.isin(nodes, [node for crash in crashes for node in crash.nodes]) if crashes else None


@dataclass(frozen=True)
class Attempt:
    """Messages of one kind, sent in one round, each on its way to one receiver."""

    kind: str
    step: int
    turn: int
    link: Ints
    """The sender's number in the upper 32 bits, and the receiver's in the lower."""

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        return self.link >> 32, self.link & 0xFFFFFFFF


@dataclass
class Fates:
    """What the links do to one copy of each message of an `Attempt`."""

    lost: Mask
    corrupt: Mask
    doubled: Mask
    overtaken: Mask
    seconds: Floats | float = 0.0
    seconds_per_byte: Floats | float = 0.0


@dataclass(frozen=True)
class FaultPlan:
    seed: int = 0
    links: tuple[LinkFault, ...] = ()
    crashes: tuple[Crash, ...] = ()

    def down(self, step: int, nodes: Ints) -> Mask | None:
        """Which of the nodes are crashed; None if none in the network is."""
        return _among(nodes, [crash for crash in self.crashes if crash.covers(step)])

    def wiped(self, step: int, nodes: Ints) -> Mask | None:
        """Likewise, which restart with nothing at this step."""
        return _among(nodes, [crash for crash in self.crashes if crash.forget and crash.end == step])

    def touches_links(self, step: int) -> bool:
        return any(fault.covers(step) for fault in self.links)

    def fates(self, attempt: Attempt, positions: Floats, copy: int = 0) -> Fates:
        fates = Fates(*np.zeros((4, len(attempt.link)), bool))
        for number, fault in enumerate(self.links):
            if fault.covers(attempt.step):
                self._apply(fault, number, attempt, positions, copy, fates)
        return fates

    def _apply(
        self, fault: LinkFault, number: int, attempt: Attempt, positions: Floats, copy: int, fates: Fates
    ) -> None:
        step, link = attempt.step, attempt.link
        everywhere = fault.nodes is None and fault.line is None
        chosen = np.ones(len(link), bool) if everywhere else fault.selects(*attempt.ends, positions)

        keys = (number, copy, step, attempt.turn, link)
        for outcome, purpose, share in (
            (fates.lost, "loss", fault.loss),
            (fates.corrupt, "corrupt", fault.corrupt),
            (fates.doubled, "duplicate", fault.duplicate),
            (fates.overtaken, "reorder", fault.reorder),
        ):
            if share:
                outcome |= chosen & happens(share, self.seed, f"{purpose} {attempt.kind}", *keys)
        if fault.burst:
            # A fade silences both directions, and each link's fades begin at its own time.
            pair = np.minimum(*attempt.ends) << 32 | np.maximum(*attempt.ends)
            spell = (step + self._phase("burst", number, pair, fault.burst_steps)) // fault.burst_steps
            fates.lost |= chosen & happens(fault.burst, self.seed, "burst", number, pair, spell)
        if fault.duty < 1:
            for node in attempt.ends:
                moment = (step + self._phase("duty", number, node, fault.duty_steps)) % fault.duty_steps
                fates.lost |= chosen & (moment >= fault.duty * fault.duty_steps)
        if fault.delay:
            fates.seconds += chosen * fault.delay
        if fault.jitter:
            fates.seconds += chosen * fault.jitter * uniform(self.seed, f"jitter {attempt.kind}", *keys)
        if fault.bandwidth:
            fates.seconds_per_byte = np.maximum(fates.seconds_per_byte, chosen * 8 / fault.bandwidth)

    def _phase(self, purpose: str, number: int, key: Ints, steps: int) -> Ints:
        return (uniform(self.seed, f"{purpose} phase", number, key) * steps).astype(np.int64)
