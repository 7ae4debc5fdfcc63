"""Refits the constants of `bank` on networks cut from the radar files, and tests them on events left out.

python -m benchmarks.fit_bank [--windows 2] [--write]

The constants that shape the velocity take one step down the slope of the error, as found by a design in which
each is raised in half the runs. Run it again to go further. Those of the covariance are then fitted by
likelihood, and scaled so that the median network's 90% ellipses hold 92%: a few networks hold far less.
"""

import argparse
import re
from collections import defaultdict
from dataclasses import dataclass, fields, is_dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import hadamard
from scipy.optimize import minimize

from benchmarks.common import SHARED, print_frame, print_table
from benchmarks.motion_cases import Case, radar_cases
from benchmarks.motion_scores import Figures, Trial, in_parallel, medians
from nodeagent.arrays import Array, Floats, Ints
from nodeagent.motion.bank import BankAgent, BankSettings, belief
from nodeagent.motion.bank import constants as table
from nodeagent.motion.bank.constants import FITTED, Constants
from nodeagent.motion.bank.layout import Scales

NAMES = [field.name for field in fields(Constants)]
SHAPING, DOUBTING = NAMES[: NAMES.index("spread")], NAMES[NAMES.index("spread") :]
PROBES = np.array([0.15 if name in ("whitening", "momentum") else 0.35 for name in SHAPING])
"""By how much the logarithm of each is varied, and the most that it moves in one fit."""
DESIGN = hadamard(32)[:, 1 : len(SHAPING) + 1]
CHI2_90 = 4.605
APART = 1e6  # Metres between networks that are played together.


@dataclass(frozen=True)
class Evidence:
    """What the nodes of some networks had to go by, a row for each node and beat that has a reference."""

    case: Ints
    reference: Array
    opinions: belief.Opinions
    scales: Scales

    def misses(self, constants: Constants) -> tuple[Array, Floats, Floats]:
        """Each row's velocity as u + iv, its covariance, and its squared Mahalanobis distance from the
        reference.
        """
        mean, covariance = belief.fuse(self.opinions, self.scales, np.inf, constants)
        velocity, (a, b, _, c) = mean @ [1, 1j], covariance.reshape(-1, 4).T
        miss = velocity - self.reference
        distance = (c * miss.real**2 - 2 * b * miss.real * miss.imag + a * miss.imag**2) / (a * c - b * b)
        return velocity, covariance, distance


class RecordingBank(BankAgent):
    """In place of answering, it keeps what it would go by wherever there is a reference."""

    references: ClassVar[Array]
    records: ClassVar[list[Any]]

    def _answer(self, slots: Ints) -> None:
        reference, opinions = self.references[self.state["step"][0], slots], self._consult(slots)
        if len(rows := np.flatnonzero(np.isfinite(reference))):
            self.records.append((slots[rows], reference[rows], _taken(opinions, rows)))


def _joined(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])(*(_joined(tuple(getattr(p, f.name) for p in parts)) for f in fields(parts[0])))


def _taken(whole: Any, rows: Ints) -> Any:
    """Those rows of every array in nested dataclasses."""
    if not is_dataclass(whole):
        return whole[rows]
    return type(whole)(*(_taken(getattr(whole, field.name), rows) for field in fields(whole)))


def gather(cases: list[Case], constants: Constants) -> Evidence:
    """Plays networks of one kind side by side, which is several times quicker than one after another."""
    ends = [np.flatnonzero(np.isfinite(case.reference))[-1] + 1 for case in cases]
    owner = np.repeat(np.arange(len(cases)), [len(case.places) for case in cases])
    readings, references = np.zeros((max(ends), len(owner))), np.full((max(ends), len(owner)), complex("nan"))
    reach, places = float(np.median([case.reach for case in cases])), []
    for index, (case, end) in enumerate(zip(cases, ends, strict=True)):
        # One network has one range, so each is stretched to it, and its speeds with it.
        stretch = reach / case.reach
        places.append(case.places * stretch + [index * APART, 0])
        readings[:end, owner == index] = case.readings[:end]
        references[:end, owner == index] = stretch * case.reference[:end, None]
    together = replace(cases[0], places=np.vstack(places), reach=reach, readings=readings)
    RecordingBank.constants, RecordingBank.references, RecordingBank.records = constants, references, []
    agent: Any = Trial(together, RecordingBank, BankSettings()).play().runtime.hosts[0].agent
    slots, *rest = map(_joined, zip(*RecordingBank.records, strict=True))
    return Evidence(owner[slots], *rest, agent.scales)


def _per_case(found: Evidence, values: Array, cases: int) -> Floats:
    return np.bincount(found.case, values, cases) / np.maximum(np.bincount(found.case, minlength=cases), 1)


def errors(cases: list[Case], constants: Constants) -> Floats:
    """For each case, the logarithm of its mean vector error, whatever the status."""
    found = gather(cases, constants)
    velocity = found.misses(constants)[0]
    mean = _per_case(found, np.abs(velocity / found.reference - 1), len(cases))
    return np.log(np.where(mean > 0, mean, 1))


def scaled(constants: Constants, names: list[str], logarithms: Floats) -> Constants:
    values = (getattr(constants, name) * np.exp(step) for name, step in zip(names, logarithms, strict=True))
    return replace(constants, **{name: float(value) for name, value in zip(names, values, strict=True)})


def downhill(responses: Floats) -> Floats:
    """From (run, case) errors, the step in each logarithm.

    An effect within its standard error moves little.
    """
    effects = DESIGN.T @ responses / len(DESIGN)
    mean, variance = effects.mean(axis=1), effects.var(axis=1) / effects.shape[1]
    step: Floats = -PROBES * np.tanh(50 * mean) * mean**2 / (mean**2 + 4 * variance + 1e-12)
    return step


def figures(found: Evidence, constants: Constants, case: int) -> Figures:
    velocity, covariance, distance = found.misses(constants)
    sharp = belief.within(belief.OK_DOUBT, np.column_stack([velocity.real, velocity.imag]), covariance)
    ok, ratio = sharp & (found.case == case), velocity / found.reference
    if not ok.any():
        return {"angle": 180.0, "vector": np.inf, "answered": 0.0, "coverage": np.nan}
    return {
        "angle": np.abs(np.angle(ratio[ok], deg=True)).mean(),
        "vector": np.abs(ratio[ok] - 1).mean(),
        "answered": ok.sum() / (found.case == case).sum(),
        "coverage": np.mean(distance[ok] < CHI2_90),
    }


def _thinned(found: Evidence, cases: list[int], most: int = 150) -> Evidence:
    """Equally many rows of each of those cases, so that each counts the same."""
    of_case = [np.flatnonzero(found.case == case) for case in cases]
    rows = np.concatenate(
        [each[np.linspace(0, len(each) - 1, most).astype(int)] for each in of_case if len(each)]
    )
    return Evidence(found.case[rows], found.reference[rows], _taken(found.opinions, rows), found.scales)


def calibrated(constants: Constants, training: list[Evidence]) -> Constants:
    def surprise(logarithms: Floats) -> float:
        """The negative log-likelihood under Student's t with twelve degrees of freedom."""
        results = [found.misses(scaled(constants, DOUBTING, logarithms)) for found in training]
        terms = [
            np.log(c[:, 0, 0] * c[:, 1, 1] - c[:, 0, 1] ** 2) / 2 + 7 * np.log1p(d / 12)
            for _, c, d in results
        ]
        return float(np.concatenate(terms).mean() + 1e-4 * np.square(logarithms).sum())

    best = minimize(surprise, np.zeros(len(DOUBTING)), method="L-BFGS-B", options={"ftol": 1e-4}).x
    for _ in range(4):
        trial, edges = scaled(constants, DOUBTING, best), []
        for found in training:
            velocity, covariance, distance = found.misses(trial)
            ok = belief.within(belief.OK_DOUBT, np.column_stack([velocity.real, velocity.imag]), covariance)
            answering = [
                found.case == case for case in np.unique(found.case) if ok[found.case == case].mean() > 0.2
            ]
            edges += [np.quantile(distance[ok & rows], 0.92) for rows in answering]
        best += np.log(np.median(edges) / CHI2_90)
    return scaled(constants, DOUBTING, best)


def write(constants: Constants) -> None:
    path = Path(table.__file__)
    pattern = re.compile(r"^    (\w+): float = .*$", re.MULTILINE)
    rounded = {name: float(f"{getattr(constants, name):.2g}") for name in NAMES}
    path.write_text(pattern.sub(lambda line: f"    {line[1]}: float = {rounded[line[1]]}", path.read_text()))


def fit(cases: list[Case], shaping: bool = True) -> Constants:
    """Prints the figures of each event under constants fitted without it, and returns those fitted on all."""
    kinds = defaultdict(list)
    for case in cases:
        kinds[case.kind].append(case)
    groups, events = list(kinds.values()), sorted({case.event for case in cases})
    event_of = np.array([case.event for group in groups for case in group])
    shaped = dict.fromkeys([*events, "none"], FITTED)
    if shaping:
        probes = [scaled(FITTED, SHAPING, row * PROBES) for row in DESIGN]
        results = in_parallel(
            errors, *zip(*((group, probe) for probe, group in product(probes, groups)), strict=True)
        )
        responses = np.concatenate(results).reshape(len(probes), -1)
        shaped = {
            event: scaled(FITTED, SHAPING, downhill(responses[:, event_of != event])) for event in shaped
        }
    found = in_parallel(gather, groups, [shaped["none"]] * len(groups))

    def without(event: str) -> Constants:
        kept = [[i for i, case in enumerate(group) if case.event != event] for group in groups]
        return calibrated(shaped[event], [_thinned(*pair) for pair in zip(found, kept, strict=True)])

    rows = defaultdict(list)
    for event in events:
        constants, left_out = without(event), [[c for c in group if c.event == event] for group in groups]
        for kind, group, tested in zip(
            kinds, left_out, in_parallel(gather, left_out, [constants] * len(groups)), strict=True
        ):
            rows[kind] += [figures(tested, constants, index) for index in range(len(group))]
    print_frame(
        "Each event under constants fitted without it", {k: medians(v) for k, v in rows.items()}, "{:.3g}"
    )
    return without("none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--windows", type=int, default=2, help="networks of each kind under each event")
    parser.add_argument("--covariance-only", action="store_true", help="leave the velocity's constants alone")
    parser.add_argument("--write", action="store_true", help="put the result in the source")
    arguments = parser.parse_args()
    cases = radar_cases(SHARED / "data/radar", seed=1, windows=arguments.windows)
    constants = fit(cases, not arguments.covariance_only)
    rows = ([name, getattr(FITTED, name), f"{getattr(constants, name):.2g}"] for name in NAMES)
    print_table("Constants", ["", "before", "fitted"], rows)
    if arguments.write:
        write(constants)


if __name__ == "__main__":
    main()
