"""Exits with 0 if this Python can run a node: `python3 has_libraries.py requirements.txt`."""

import re
import sys
from importlib import metadata
from pathlib import Path


def numbers(version: str) -> "list[int]":
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


def satisfied(requirement: str) -> bool:
    name, _, least = requirement.partition(">=")
    try:
        return numbers(metadata.version(name)) >= numbers(least)
    except metadata.PackageNotFoundError:
        return False


if __name__ == "__main__":
    sys.exit(not all(map(satisfied, Path(sys.argv[1]).read_text().split())))
