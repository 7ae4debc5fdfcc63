"""Each node's forecast of its own reading.

What is coming may be many hops upstream. So every node keeps an *outlook*, its expected anomaly at a few
leads up to the one asked for, and builds it from the outlooks of its upstream neighbours, delayed by the
travel time between them. A regression on the node's own past forecasts then learns how far to trust that.
"""

import math

import numpy as np

from nodeagent.agent import Delivery, Group, Kind, Rows
from nodeagent.arrays import Floats, Mask, Table, sum_by
from nodeagent.motion.bank.layout import Scales
from nodeagent.motion.estimate import Status

_KNOTS = 7
_COLUMNS = {"outlook": ("<i2", (_KNOTS,)), "scale": "<f4"}

_PRIOR = np.array([0.1, 0.4, 0.15, -0.2, 0.45, 0.0, 0.0])  # weights of `_terms`, before any experience
_PRIOR_WEIGHT = 5.0  # in forecasts, for each beat of the lead: successive ones are much alike
_PENDING = 32  # forecasts kept until they can be checked
_MEAN_LEADS, _LATELY_LEADS = 20.0, 2.0  # memories of the normal reading, and of the recent outlook
_FIT_MEMORY, _ERROR_MEMORY = 300.0, 30.0  # in checked forecasts
_CORRIDOR = 0.3  # spacings to either side of the upstream line


class Forecaster:
    def __init__(self, group: Group, origin: Floats, scales: Scales, lead: float) -> None:
        self.size, self.scales, self.lead = group.size, scales, lead
        # Everyone knows where fixed nodes stand, so only moving ones say where they are.
        self.layout = None if group.moving else group.positions - origin
        self.kind = Kind({**_COLUMNS, "position": ("<f4", (2,))} if group.moving else _COLUMNS)
        self.beats = max(1, round(lead / scales.beat_seconds))
        self.every = math.ceil(self.beats / _PENDING)
        self.leads = np.linspace(0, lead, _KNOTS)

    def blank_state(self) -> Table:
        size, terms = self.size, len(_PRIOR)
        return {
            "outlook": np.zeros((size, _KNOTS)),
            "normal": np.zeros((size, 2)),
            "lately": np.zeros((size, 2)),
            "latest": np.full(size, np.nan),
            "pending": np.zeros((size, _PENDING, terms + 2)),
            "pending_due": np.full((size, _PENDING), -1),
            "fit": np.zeros((size, terms, terms + 1)),
            "fit_count": np.zeros(size),
            "miss": np.zeros((size, 2)),
            "unrest": np.zeros((size, 2)),
            "forecast": np.full((size, 2), np.nan),
        }

    def begin(self, state: Table, beat: int, value: Floats, position: Floats, guided: Mask) -> None:
        """Start a beat. `guided` nodes know the motion well enough to look upstream."""
        self.beat, self.position, self.guided = beat, position, guided
        self.present = present = ~np.isnan(value)
        self._check(state, value)
        self.change = np.nan_to_num(value - state["latest"])
        _fade_in(state["unrest"], self.change**2, present & ~np.isnan(state["latest"]), _ERROR_MEMORY)
        state["latest"] = np.where(present, value, state["latest"])
        before = _mean(state["normal"])
        _fade_in(state["normal"], value, present, _MEAN_LEADS * self.beats)
        normal = _mean(state["normal"])
        passed = state["elapsed"][:, None] * self.scales.beat_seconds
        outlook = self._at(state["outlook"], self.leads + passed) + (before - normal)[:, None]
        self.anomaly = np.where(present, value - normal, outlook[:, 0])
        outlook[:, 0] = self.anomaly
        state["outlook"] = np.where(guided[:, None], outlook, self.anomaly[:, None])
        self.around = np.column_stack([self.anomaly, self.anomaly])

    def _at(self, outlooks: Floats, leads: Floats) -> Floats:
        place = np.clip(leads / self.lead, 0, 1) * (_KNOTS - 1)
        knot = np.minimum(place.astype(np.int64), _KNOTS - 2)
        index = knot + _KNOTS * np.arange(len(outlooks))[:, None]
        early, late = outlooks.take(index), outlooks.take(index + 1)
        between: Floats = early + (place - knot) * (late - early)
        return between

    def message(self, state: Table) -> Rows:
        slot = np.flatnonzero(self.present & ~np.isnan(self.position).any(axis=1))
        outlook = state["outlook"][slot]
        scale = np.clip(np.abs(outlook).max(axis=1, initial=0) / 32000, 1e-35, 1e35)
        columns = {
            "position": self.position[slot].astype(np.float32),
            "outlook": np.clip(np.rint(outlook / scale[:, None]), -32000, 32000).astype(np.int16),
            "scale": scale.astype(np.float32),
        }
        return Rows(slot, columns)

    def receive(self, state: Table, heard: Delivery) -> None:
        if not len(heard):
            return
        slot = heard.slot
        theirs = heard["outlook"] * heard["scale"].astype(float)[:, None]
        places = heard["position"] if self.layout is None else self.layout[heard.sender]
        x, y = np.nan_to_num(self.position[slot] - places).T / self.scales.spacing
        nearness = 1 / (x * x + y * y + 1)
        nearby = np.column_stack([theirs[:, 0], theirs[:, _KNOTS // 2 :].mean(axis=1), np.ones(len(slot))])
        sums = sum_by(slot, nearness[:, None] * nearby, self.size)
        self.around = np.where(sums[:, 2:] > 0, sums[:, :2] / np.maximum(sums[:, 2:], 1e-300), self.around)

        u, v = state["mean"][slot].T / self.scales.spacing
        speed = np.maximum(np.hypot(u, v), 1e-30)
        along, across = (x * u + y * v) / speed, (x * v - y * u) / speed
        upstream = self.guided[slot] & (along > 0.5 * np.abs(across)) & (along > 1e-3)
        slot, theirs, along, across = slot[upstream], theirs[upstream], along[upstream], across[upstream]
        delay = (along / speed[upstream])[:, None]
        # Until the neighbour's present reading arrives, the field is somewhere between the two.
        arrived = np.minimum(self.leads / delay, 1)
        offered = arrived * self._at(theirs, self.leads - delay) + (1 - arrived) * self.anomaly[slot, None]
        trust = np.minimum(along, 1) / (across**2 + _CORRIDOR**2) / (1 + (along / 3) ** 2)
        sums = sum_by(slot, trust[:, None] * np.column_stack([offered, np.ones(len(slot))]), self.size)
        fed = sums[:, -1] > 0
        state["outlook"][fed] = sums[fed, :-1] / sums[fed, -1:]

    def _terms(self, state: Table) -> Floats:
        """Changes the reading might make.

        To the outlook, its later half, normal, the recent outlook, neighbours now and later; or as before.
        """
        outlook = state["outlook"]
        late, lately = outlook[:, _KNOTS // 2 :].mean(axis=1), _mean(state["lately"]) - _mean(state["normal"])
        targets = [outlook[:, -1], late, np.zeros(self.size), lately, *self.around.T]
        return np.column_stack([np.stack(targets, axis=1) - self.anomaly[:, None], self.change])

    def finish(self, state: Table) -> None:
        expected = state["outlook"].mean(axis=1) + _mean(state["normal"])
        _fade_in(state["lately"], expected, self.present, _LATELY_LEADS * self.beats)
        terms, fit = self._terms(state), state["fit"]
        typical = np.einsum("nii->n", fit[:, :, :-1]) / len(_PRIOR) / np.maximum(state["fit_count"], 1)
        # Terms that have so far been mere rounding would otherwise earn enormous weights.
        typical = np.maximum(typical, _mean(state["unrest"]))
        ridge = (_PRIOR_WEIGHT * min(self.beats, _PENDING) * typical + 1e-200)[:, None, None]
        weights = np.linalg.solve(
            fit[:, :, :-1] / ridge + np.eye(len(_PRIOR)), fit[:, :, -1:] / ridge + _PRIOR[:, None]
        )
        now = self.anomaly + _mean(state["normal"])
        # A lead that is no whole number of beats is checked at the nearest, so stay short of that.
        reach = min(1.0, self.lead / (self.beats * self.scales.beat_seconds))
        value = now + reach * (weights[:, :, 0] * terms).sum(axis=1)
        value = np.where(state["signed"], value, np.maximum(value, 0))
        # Until forecasts have been checked, take the reading for a random walk.
        walk = self.beats * _mean(state["unrest"])
        variance = (state["miss"][:, 0] + walk / _ERROR_MEMORY) / (state["miss"][:, 1] + 1 / _ERROR_MEMORY)
        usable = (state["unrest"][:, 1] > 0) & (state["obstacle"] != Status.MISSING)
        state["forecast"] = np.where(
            usable[:, None], np.column_stack([value, np.sqrt(reach * variance)]), np.nan
        )
        if self.beat % self.every == 0:
            place = (self.beat + self.beats) // self.every % _PENDING
            state["pending"][:, place] = np.column_stack([terms, now, value])
            state["pending_due"][:, place] = np.where(self.present, self.beat + self.beats, -1)

    def _check(self, state: Table, value: Floats) -> None:
        place = self.beat // self.every % _PENDING
        due = self.present & (state["pending_due"][:, place] == self.beat)
        pending = state["pending"][due, place]
        row = np.column_stack([pending[:, :-2], value[due] - pending[:, -2]])
        state["fit"][due] += row[:, :-1, None] * row[:, None] - state["fit"][due] / _FIT_MEMORY
        state["fit_count"][due] += row.any(axis=1) - state["fit_count"][due] / _FIT_MEMORY
        _fade_in(state["miss"], (value - state["pending"][:, place, -1]) ** 2, due, _ERROR_MEMORY)


def _fade_in(sums: Floats, value: Floats, chosen: Mask, memory: float) -> None:
    """Update (node, 2) faded sums of a value and of its weight, in place."""
    sums[chosen] += (np.column_stack([value, np.ones(len(value))])[chosen] - sums[chosen]) / memory


def _mean(sums: Floats) -> Floats:
    mean: Floats = sums[:, 0] / np.maximum(sums[:, 1], 1e-300)
    return mean
