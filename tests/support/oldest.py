"""Prints each dependency at its lower bound, as constraints for pip. It needs nothing installed."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        name, version = re.match(r"([\w-]+)(?:\[.*\])?[>=]=([\d.]*\d)", requirement).groups()
        print(f"{name}=={version}")
