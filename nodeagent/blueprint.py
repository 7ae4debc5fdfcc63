"""Frozen dataclasses as plain trees, to hand configuration to another process without pickle.

Thawing imports the classes that a tree names, and runs the plug-ins that come with it. It is therefore
only for the operator's own orders, never for what a neighbour sent.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

from nodeagent import plugins
from nodeagent.registry import class_named, name_of

CLASS_KEY = "$class"


def freeze(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: freeze(getattr(value, name)) for name in names}
        return {CLASS_KEY: name_of(type(value)), **fields}
    if isinstance(value, tuple):
        return [freeze(item) for item in value]
    return value


def thaw(tree: Any) -> Any:
    """The inverse of `freeze`. Lists become tuples; plain dicts are left exactly as they are."""
    if isinstance(tree, list):
        return tuple(thaw(item) for item in tree)
    if not (isinstance(tree, dict) and CLASS_KEY in tree):
        return tree
    cls = class_named(tree[CLASS_KEY])
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        raise TypeError(f"{tree[CLASS_KEY]} is not a dataclass")
    return cls(**{name: thaw(item) for name, item in tree.items() if name != CLASS_KEY})


def freeze_with_plugins(value: Any) -> dict[str, Any]:
    """Like `freeze`, with the source of each plug-in that the value names, for a machine that lacks it."""
    tree = freeze(value)
    return {"plugins": plugins.export(_texts(tree)), "tree": tree}


def thaw_with_plugins(frozen: dict[str, Any]) -> Any:
    plugins.install(frozen["plugins"])
    return thaw(frozen["tree"])


def _texts(tree: Any) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _texts(branch)
