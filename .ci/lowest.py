"""Print each runtime dependency of pyproject.toml, pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    found = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", requirement)
    if found is None:
        raise SystemExit(f"Write the dependency {requirement!r} as NAME>=VERSION[,<VERSION].")
    print(f"{found[1]}=={found[2]}")
