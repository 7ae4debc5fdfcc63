"""What the motion job asks of a plug-in's estimates, beyond their columns."""

from collections.abc import Mapping

import numpy as np

from nodeagent.agent import Rows
from nodeagent.motion.estimate import Status


def broken_rule(tables: Mapping[str, Rows], slots: int) -> str | None:
    rows = tables["motion"]
    if not np.array_equal(rows.slot, np.arange(slots)):
        return "the table 'motion' has one row for each slot, in order. Use motion_rows."
    if not np.isin(rows["status"], list(Status)).all():
        return "each status in the table 'motion' must be a driftmesh.extend.Status."
    ok = rows["status"] == Status.OK
    if not all(np.isfinite(rows[name][ok]).all() for name in ("u", "v", "var_u", "cov_uv", "var_v")):
        return "a node whose status is OK must give a finite velocity and covariance."
    return None
