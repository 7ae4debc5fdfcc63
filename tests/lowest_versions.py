"""Prints, as pip's constraints, the lowest version that we declare of each dependency."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    for requirement in (*project["dependencies"], *project["optional-dependencies"]["sensors"]):
        name, floor = re.match(r"([\w.-]+)>=([\d.]+)", requirement).groups()
        print(f"{name}=={floor}")
