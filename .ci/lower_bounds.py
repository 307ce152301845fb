"""Prints pip constraints that hold each dependency to the oldest minor release that is allowed."""

import re
import tomllib
from pathlib import Path

for requirement in tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]:
    name, version = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement).groups()
    print(f"{name}~={version}{'.0' * (2 - version.count('.'))}")
