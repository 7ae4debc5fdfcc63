"""All that an estimator of your own needs. docs/extending.md has the rules and a worked example.

A Pi's bundle carries this file, so it imports nothing that a node does not have.
"""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from nodeagent import keyed_random
from nodeagent.agent import EVERYONE, Agent, ArrayAgent, Delivery, Group, Kind, Rows, State
from nodeagent.arrays import Table, sum_by
from nodeagent.contract import ContractError
from nodeagent.flow.estimate import Status as PixelStatus
from nodeagent.flow.estimate import flow_rows
from nodeagent.flow.settings import FlowSettings, TileSettings
from nodeagent.map.basis import grid_basis
from nodeagent.map.method import MapOrders, MapSettings
from nodeagent.map.vehicle import Vehicle
from nodeagent.members import Member, MemberAgent, Message
from nodeagent.motion.estimate import Status, latest_values, motion_rows
from nodeagent.motion.slope import fit_slopes
from nodeagent.plugins import register
from nodeagent.track.agent import JointAgent, TrackAgent
from nodeagent.track.calibration import Calibration, Survey
from nodeagent.track.geometry import Passages
from nodeagent.track.settings import TrackOrders, TrackSettings

__all__ = [
    "EVERYONE",
    "Agent",
    "ArrayAgent",
    "Calibration",
    "ContractError",
    "Delivery",
    "FlowSettings",
    "Group",
    "JointAgent",
    "Kind",
    "MapOrders",
    "MapSettings",
    "Member",
    "MemberAgent",
    "Message",
    "Passages",
    "PixelStatus",
    "Rows",
    "State",
    "Status",
    "Survey",
    "Table",
    "TileSettings",
    "TrackAgent",
    "TrackOrders",
    "TrackSettings",
    "Vehicle",
    "check",
    "fit_slopes",
    "flow_rows",
    "grid_basis",
    "keyed_random",
    "latest_values",
    "motion_rows",
    "register",
    "sum_by",
]


def check(
    job: str,
    name: str,
    *,
    plugins: str | Path | list[str | Path] | None = None,
    scenario: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Test that a method keeps the agent contract. Raises `ContractError`, naming the rule, if it does not.

    The method is run several times in this process: twice alike, with each node in a group of its own,
    restored from checkpoints, and with lost messages and a crash. `scenario` is a file or a built-in to run
    it on, by default a small one of its job. `plugins` and `settings` are those of `driftmesh.run`.
    """
    checks = import_module("driftmesh.jobs.method_checks")  # It needs the whole application.
    checks.check_method(job, name, plugins or (), scenario, settings or {})
