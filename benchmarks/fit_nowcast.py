"""Refits what the nowcast's nodes assume before they have checked a forecast.

python -m benchmarks.fit_nowcast [--write] [--cache FILE] [--trust]

Rain is fitted on simulated networks under the radar files, so no real rain network that the docs score has
a say. Other fields are fitted on the solar plants' shown sensors, never on the hidden ones.
"""

import argparse
import logging
import pickle
import re
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from benchmarks.common import print_frame
from benchmarks.nowcast_cases import Hidden, cut_from_radar, our_scores, real_cases
from nodeagent.arrays import Floats, Ints, Table
from nodeagent.motion.nowcast import learning, priors
from nodeagent.motion.nowcast.predictors import TERMS

Lessons = dict[int, Floats]
"""For each lead: a row for each check, of the blend's terms and then the outcome."""


def lessons_of(case: Hidden) -> Lessons:
    leads = priors.RAIN_LEADS if case.rain else priors.OTHER_LEADS * case.step
    rows, learn, calls = defaultdict(list), learning.learn_blend, [0]

    def noted(moments: Floats, slots: Ints, lead: int, terms: Floats, outcome: Floats) -> None:
        # Each check teaches three blends in turn, and the first is the one with motion.
        if calls[0] % 3 == 0:
            rows[lead].append(np.column_stack([terms, outcome]))
        calls[0] += 1
        learn(moments, slots, lead, terms, outcome)

    with mock.patch.object(learning, "learn_blend", noted):
        case.nowcast(leads=leads.tolist(), at=case.places[:1])
    return {lead: np.vstack(parts) for lead, parts in rows.items()}


def moments_of(rows: Floats) -> Floats:
    """Scaled so that every network counts alike."""
    moments: Floats = rows.T @ rows
    return moments / moments[-1, -1]


def fitted(moments: list[Floats]) -> Floats:
    """Least squares. Only the last term, by which rain grows or decays, may have a negative weight."""
    total = np.mean(moments, axis=0)
    signs = np.column_stack([np.eye(len(TERMS)), -np.eye(len(TERMS))[-1]])
    root = np.linalg.cholesky(total[:-1, :-1] + 1e-3 * np.eye(len(TERMS)))
    weights: Floats = signs @ nnls(root.T @ signs, np.linalg.solve(root, total[:-1, -1]))[0]
    return weights


def error(moments: Floats, weights: Floats) -> float:
    """The RMS error as a share of that of the view's mean."""
    return float(np.sqrt(np.r_[weights, -1] @ moments @ np.r_[weights, -1]))


def fit(title: str, by_network: dict[str, Lessons]) -> Floats:
    table, report = [], {}
    for lead in range(len(priors.RAIN_LEADS)):
        moments = {name: moments_of(each[lead]) for name, each in by_network.items() if lead in each}
        event = {name: name.rpartition("_")[0] for name in moments}
        held_out = [
            error(own, fitted([other for each, other in moments.items() if event[each] != event[name]]))
            for name, own in moments.items()
        ]
        table.append(fitted(list(moments.values())))
        report[f"lead {lead}"] = dict(zip(TERMS, table[-1], strict=True)) | {
            "event left out": np.median(held_out)
        }
    print_frame(title, report)
    return np.array(table)


def compare_trust() -> None:
    """The nodes' own lessons are few and noisy, so it pays to move slowly from the starting weights."""
    cases, rows = list(cut_from_radar(1)), {}
    for checks in (20, 100, 500):
        with mock.patch.object(learning, "PRIOR_CHECKS", checks):
            rows[f"{checks} checks"] = pd.DataFrame(map(our_scores, cases)).mean().to_dict()
    print_frame("Mean scores on the simulated networks", rows)


def write(tables: Table) -> None:
    path = Path(priors.__file__)
    text = path.read_text()
    for name, table in tables.items():
        rows = "".join(f"        {(row.round(2) + 0).tolist()},\n" for row in table)
        text = re.sub(rf"(?s)({name} = np.array\(\n    \[\n).*?(    \]\n\))", rf"\g<1>{rows}\g<2>", text)
    path.write_text(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--write", action="store_true", help="put the weights into priors.py")
    parser.add_argument("--cache", type=Path, help="keep the nodes' checks in this file")
    parser.add_argument("--trust", action="store_true", help="only compare how much the weights should count")
    options = parser.parse_args()
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    if options.trust:
        return compare_trust()
    if options.cache and options.cache.exists():
        rain, other = pickle.loads(options.cache.read_bytes())
    else:
        rain, other = (
            {case.name: lessons_of(case) for case in cases}
            for cases in (cut_from_radar(1), real_cases("*_solar"))
        )
        if options.cache:
            options.cache.write_bytes(pickle.dumps((rain, other)))
    tables = {"RAIN_BLEND": fit("Rain", rain), "OTHER_BLEND": fit("Other fields", other)}
    if options.write:
        write(tables)
    return None


if __name__ == "__main__":
    main()
