"""A motion result in plain sentences, and the sensors that were found faulty."""

from collections.abc import Sequence

import numpy as np

from driftmesh.jobs.motion.scores import Scorer
from driftmesh.report.page import TextTable

_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
_MAX_LISTED = 1000


def describe_motion(scorer: Scorer, lead: float) -> list[str]:
    motion, scores = scorer.motion, scorer.scores
    reasons = sorted(scorer.final_statuses.items(), key=lambda item: -item[1])
    unknown = ", ".join(f"{count:,} {word.replace('_', ' ')}" for word, count in reasons)
    if motion is None:
        sentences = [f"No node could tell the motion. At the end: {unknown}."]
    else:
        bearing, nodes = motion["bearing"], len(scorer.latest_ok)
        sentences = [
            f"At {motion['time']} the field moves at {motion['speed']:.3g} m/s towards the "
            f"{_COMPASS[round(bearing / 45) % 8]} (bearing {round(bearing) % 360}°), give or take "
            f"{motion['sigma']:.2g} m/s.",
            f"That is the median of the {motion['nodes']:,} of {nodes:,} nodes that could tell."
            + (f" At the end: {unknown}." if unknown else ""),
        ]
    if "angle" in scores:
        sentences.append(
            f"Against the known motion they are off by {scores['angle']:.1f}° "
            f"and {scores['speed']:+.2g} m/s on average."
        )
    if (skill := scores.get("forecast_skill")) is not None:
        sentences.append(
            f"The {lead:g} s forecast's RMS error is {scores['forecast_rmse']:.3g}, {abs(skill):.0%} "
            f"{'below' if skill >= 0 else 'above'} that of expecting no change."
        )
    flagged = {word: np.count_nonzero(steps) for word, steps in scorer.faulty_steps.items()}
    if listed := ", ".join(
        f"{word.replace('_', ' ')} at {count:,}" for word, count in flagged.items() if count
    ):
        sentences.append(f"Sensor faults, named in the report: {listed}.")
    return sentences


def faulty_sensors(scorer: Scorer, names: Sequence[str]) -> dict[str, dict[str, int]]:
    """For the sensors flagged most often, the number of steps with each fault."""
    total = np.sum(list(scorer.faulty_steps.values()), axis=0)
    worst = np.argsort(-total, kind="stable")[: min(np.count_nonzero(total), _MAX_LISTED)]
    return {
        names[node]: {word: int(steps[node]) for word, steps in scorer.faulty_steps.items() if steps[node]}
        for node in worst
    }


def fault_tables(faults: dict[str, dict[str, int]]) -> list[TextTable]:
    kinds = list(dict.fromkeys(word for counts in faults.values() for word in counts))
    rows = [[name, *(counts.get(word, 0) for word in kinds)] for name, counts in faults.items()]
    columns = ["sensor", *(word.replace("_", " ") for word in kinds)]
    return [TextTable("Faulty sensors: steps flagged", columns, rows)] if faults else []
