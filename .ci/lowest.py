"""Print pip constraints that pin each dependency to the lowest version in `pyproject.toml`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["sweep"] + extras["design"] + extras["hdf5"]:
    name, version = re.match(r"([\w-]+)[^>]*>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
