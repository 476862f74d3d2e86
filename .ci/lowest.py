"""Print the lowest declared version of each dependency that the quick tests use."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["test"]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
