"""`role.bin`: a live node's agent, settings and place in the network, with the code of any plug-in."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nodeagent.blueprint import CLASS_KEY, freeze_with_plugins, thaw, thaw_with_plugins
from nodeagent.checkpoint import read_record, seal
from nodeagent.host.host import Role
from nodeagent.registry import class_named

VERSION = 2


def write_role(path: Path, role: Role) -> None:
    path.write_bytes(seal({"version": VERSION, **freeze_with_plugins(role)}))


def read_role(path: Path) -> Role:
    with path.open("rb") as file:
        stored = read_record(file)
    version = stored.get("version", 1)
    if version > VERSION:
        raise ValueError(f"its version, {version}, is newer than this driftmesh")
    if version == 1:
        return _with_forecaster(thaw(_with_registered_names(stored)))
    role: Role = thaw_with_plugins(stored)
    return role


def _with_forecaster(role: Role) -> Role:
    """In version 1 `bank` made its own forecast.

    Beside relays, whose rounds must change too, `deploy` adds it.
    """
    if not (lead := getattr(role.settings, "forecast", 0)):
        return role
    settings = class_named("NowcastSettings")(role.agent, replace(role.settings, forecast=0.0), forecast=lead)
    return replace(role, agent="NowcastAgent", settings=settings)


def _with_registered_names(tree: Any) -> Any:
    """Version 1 named classes as `module:Class`. The second part became the registered name."""
    if isinstance(tree, list):
        return [_with_registered_names(branch) for branch in tree]
    if not isinstance(tree, dict):
        return tree
    names = {key: tree[key].rpartition(":")[2] for key in (CLASS_KEY, "agent") if key in tree}
    return {key: _with_registered_names(branch) for key, branch in tree.items()} | names
