"""Does trials, as Ray tasks or in this process. Findings come as they finish, with their trial's index."""

from collections.abc import Generator, Sequence
from contextlib import closing

from cluster.runtimes.ray_session import RayChild
from cluster.runtimes.workers import decode, encode
from driftmesh.sweep.trial import Finding, Trial, run_trial
from nodeagent.errors import RunError

Findings = Generator[tuple[int, Finding], None, None]


def in_process(trials: Sequence[Trial]) -> Findings:
    yield from enumerate(map(run_trial, trials))


def on_ray(trials: Sequence[Trial], address: str | None) -> Findings:
    """Closing the generator ends the tasks, and a private Ray with them."""
    if not trials:
        return
    with closing(RayChild("driftmesh.sweep.ray_child", address)) as child:
        child.ask("submit", encode(tuple(trials)), address is not None)
        if child.answer() is None:
            where = f"join the Ray cluster at {address}" if address else "start Ray"
            raise RunError(f"cannot {where}: {child.last_words()}")
        for _ in trials:
            child.ask("next")
            if (answer := child.answer()) is None:
                raise RunError(f"Ray was lost: {child.last_words()}. Pass --resume to go on.")
            yield decode(answer)
