"""Readings as they come: `Stream` for Python, and the service behind `--follow` and `mqtt://`.

A reading goes from a source (`follower`, `subscriber`) to the `inbox` on disk, waits in the `gatherer` for
its step to close, is brought to the common unit by the `meter`, and is played by the `engine`. The step's
results go to the `publisher` and into `days`.
"""
