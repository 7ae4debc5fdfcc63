"""The `bank` agent: the order in which a node does things.

In each beat a node screens its reading, scores the candidates on what it gathered in the beat before, and
then for three rounds passes on readings, pools evidence and, if asked, relays its outlook. Last it reads
the pooled surface into its Kalman filter. Between beats it is silent.
"""

from collections.abc import Mapping

import numpy as np

from nodeagent.agent import ArrayAgent, Delivery, Group, Rows
from nodeagent.arrays import Floats, Mask, Table
from nodeagent.motion.bank import belief, candidates, evidence, forecast, screening, slopes, timing
from nodeagent.motion.bank.fixed import FixedNeighbourhood
from nodeagent.motion.bank.layout import Scales, Surroundings
from nodeagent.motion.bank.moving import MovingNeighbourhood
from nodeagent.motion.bank.settings import BankSettings
from nodeagent.motion.bank.window import TAPS, Neighbourhood, Window
from nodeagent.motion.estimate import Status, latest_values, motion_rows


class BankAgent(ArrayAgent):
    rounds = 3
    bytes_per_node = 65_000

    def __init__(self, group: Group, settings: BankSettings) -> None:
        self.settings = settings
        surroundings = Surroundings(group, settings)
        self.scales = scales = Scales.of(group, settings, surroundings.spacing())
        # Positions travel in single precision, which is too coarse for map coordinates.
        self.origin = surroundings.tree.data[0] if len(surroundings.placed) else np.zeros(2)
        self.around: Neighbourhood = (
            MovingNeighbourhood(group, scales, settings)
            if group.moving
            else FixedNeighbourhood(group, surroundings, scales, settings)
        )
        self.forecaster = (
            forecast.Forecaster(group, self.origin, scales, settings.forecast) if settings.forecast else None
        )
        self.kinds = {**self.around.kinds, "evidence": evidence.KIND, "slopes": slopes.KIND}
        if self.forecaster:
            self.kinds["outlook"] = self.forecaster.kind
        super().__init__(group)

    def blank_state(self) -> Table:
        size = self.group.size
        return {
            "step": np.full(size, -1),
            "sampled": np.full(size, -1),
            "beat": np.full(size, -1),
            "beats": np.zeros(size, np.int64),
            "elapsed": np.ones(size, np.int64),
            "gathered": np.zeros((size, 2, 2)),
            "position": self.group.positions[self.group.nodes] - self.origin,
            "signed": np.zeros(size, bool),
            "sources": np.zeros(size, np.int64),
            "obstacle": np.full(size, Status.WARMING_UP, np.uint8),
            **self.around.blank_state(),
            **evidence.blank_state(size),
            **timing.blank_state(size, self.scales),
            **belief.blank_state(size),
            **screening.blank_state(size),
            **(self.forecaster.blank_state() if self.forecaster else {}),
        }

    def sense(self, step: int, samples: Rows) -> None:
        state, size = self.state, self.group.size
        raw = latest_values(samples, size)
        own, shared, self.faults = raw, raw, np.zeros(size, np.uint8)
        if self.settings.screen:
            totals = screening.counts_up(state)
            own, shared, self.faults = screening.screen(state, raw, state["sampled"] == step - 1)
            if (misled := screening.counts_up(state) & ~totals).any():
                self._unlearn(misled)
        state["sampled"][~np.isnan(raw)] = step
        if self.group.moving and len(samples):
            state["position"][samples.slot] = samples["position"] - self.origin

        beat, phase = divmod(step, self.scales.beat)
        state["gathered"][state["step"] // self.scales.beat != beat] = 0
        state["step"][:] = step
        readings = np.column_stack([own, shared])
        state["gathered"] += np.stack([np.nan_to_num(readings), ~np.isnan(readings)], axis=1)
        self.speaking = phase == self.scales.beat - 1
        if self.speaking:
            sums, counts = state["gathered"].transpose(1, 2, 0)
            self._begin_beat(beat, *(sums / np.where(counts, counts, np.nan)))

    def _unlearn(self, misled: Mask) -> None:
        """Drop what nodes learned while they took a running total for the field."""
        size = self.group.size
        blank = evidence.blank_state(size) | timing.blank_state(size, self.scales)
        blank |= self.forecaster.blank_state() if self.forecaster else {}
        blank |= {name: screening.blank_state(size)[name] for name in ("gain", "gain_sums", "high", "low")}
        for name, array in blank.items():
            self.state[name][misled] = array[misled]

    def _begin_beat(self, beat: int, own: Floats, shared: Floats) -> None:
        state = self.state
        state["elapsed"] = np.where(state["beat"] < 0, 1, beat - state["beat"])
        state["beat"][:] = beat
        state["beats"] += 1
        lags = state["elapsed"] * 0.5 ** state["level"]
        memory = state["memory"]
        if self.settings.memory:
            memory = self.settings.memory / self.scales.lag_seconds(state["level"])
        evidence.fade(state, lags, memory)
        belief.predict(state, lags)
        timing.begin_afresh(state, self.scales)
        self.around.record(state, beat, shared, state["position"])
        if self.forecaster:
            self.forecaster.begin(state, beat, own, state["position"], belief.remembers(state))

    def send(self, turn: int) -> Mapping[str, Rows]:
        if not self.speaking:
            return {}
        messages = {**self.around.send(self.state, turn), "evidence": evidence.message(self.state)}
        if turn == 0:
            messages["slopes"] = slopes.message(self.state)
        if self.forecaster:
            messages["outlook"] = self.forecaster.message(self.state)
        return messages

    def receive(self, turn: int, inbox: Mapping[str, Delivery]) -> None:
        if not self.speaking:
            return
        self.around.receive(self.state, inbox)
        evidence.pool(self.state, inbox["evidence"], self.scales.top_level)
        slopes.pool(self.state, inbox["slopes"])
        if self.forecaster:
            self.forecaster.receive(self.state, inbox["outlook"])
        if turn == self.rounds - 1:
            self._end_beat()

    def _end_beat(self) -> None:
        state = self.state
        # The answer is read before the node adds its own new scores, which are noisy until they are pooled.
        top_speed = self.settings.max_speed or np.inf
        opinion = slopes.opinion(state["slopes"], self.scales, top_speed)
        if belief.informed(state).any() or opinion.convincing.any():
            unit = self.scales.speed_unit(state["level"])
            minimum = candidates.locate(state["surface"], top_speed / unit)
            timing.adapt(state, self.scales, minimum, belief.update(state, minimum, opinion, unit))
        window = self.around.window(state)
        self._observe(window)
        evidence.add(state, self.around, window, filtered=not self.group.moving)
        if self.settings.screen:
            screening.compare(state, window)
        if self.forecaster:
            self.forecaster.finish(state)

    def _observe(self, window: Window) -> None:
        state, values = self.state, window.values
        state["signed"] |= (values < 0).any(axis=(1, 2))
        state["sources"] = window.live[:, 1:].sum(axis=1)
        known = ~np.isnan(values)
        rain = ~state["signed"] if self.settings.zero_is_dry is None else self.settings.zero_is_dry
        silent = state["step"] - state["sampled"] >= TAPS * self.scales.beat * 2 ** state["level"]
        state["obstacle"] = np.select(
            [
                silent | (state["sampled"] < 0),
                rain & known.any(axis=(1, 2)) & ~(np.abs(values) > 0).any(axis=(1, 2)),
                known[:, -1, 0] & ~known[:, :, 1:].any(axis=(1, 2)),
                known[:, -1].any(axis=1) & ~evidence.varies(window),
            ],
            [Status.MISSING, Status.DRY, Status.ISOLATED, Status.FLAT],
            Status.WARMING_UP,
        ).astype(np.uint8)

    def estimates(self) -> Mapping[str, Rows]:
        state, flagged = self.state, np.flatnonzero(self.faults)
        mean = np.where(belief.remembers(state)[:, None], state["mean"], np.nan)
        covariance = np.where(np.isnan(mean)[:, :, None], np.nan, state["covariance"])
        tables = {
            "motion": motion_rows(mean, covariance, belief.status(state)),
            "health": Rows(flagged, {"fault": self.faults[flagged]}),
        }
        if self.forecaster:
            value, sigma = state["forecast"].T.copy()
            tables["forecast"] = Rows(np.arange(self.group.size), {"value": value, "sigma": sigma})
        return tables
