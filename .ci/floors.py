"""Print requirements that hold each dependency but PyTorch at its oldest allowed release series."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["formats"] + extras["seismic"]:
    if not requirement.startswith("torch"):
        print(re.sub(r">=([\d.]+).*", r"==\1.*", requirement))
