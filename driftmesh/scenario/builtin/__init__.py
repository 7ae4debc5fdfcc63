"""The built-in scenarios: the TOML files in this folder. Each one's first line says what it is."""

from pathlib import Path

from nodeagent.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def builtin_text(name: str) -> str:
    if name not in builtin_names():
        raise InputError(f"{name}: no such built-in scenario. {suggest(name, builtin_names())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")
