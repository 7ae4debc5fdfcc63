"""Frozen dataclasses as plain trees, to hand configuration to another process without pickle.

`thaw` imports the classes that a tree names, so it is for the operator's own orders, never for what a
neighbour sent.
"""

import dataclasses
from importlib import import_module
from typing import Any

_CLASS = "$class"


def qualified_name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def load_class(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)


def freeze(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: freeze(getattr(value, name)) for name in names}
        return {_CLASS: qualified_name(type(value)), **fields}
    if isinstance(value, tuple):
        return [freeze(item) for item in value]
    return value


def thaw(tree: Any) -> Any:
    """The inverse of `freeze`. Lists become tuples; plain dicts are left exactly as they are."""
    if isinstance(tree, list):
        return tuple(thaw(item) for item in tree)
    if not (isinstance(tree, dict) and _CLASS in tree):
        return tree
    cls = load_class(tree[_CLASS])
    if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
        raise TypeError(f"{tree[_CLASS]} is not a dataclass")
    return cls(**{name: thaw(item) for name, item in tree.items() if name != _CLASS})
