"""Print pip constraints that hold each requirement of pyproject.toml at its lower bound.

A resolver that merely prefers low versions would pass over a bound that cannot be installed.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("batch", "hdf5", "onnx", "sim")]
for requirements in project["dependencies"], *extras:
    for requirement in requirements:
        if not (bound := re.match(r"([\w.-]+)(?:\[.*\])?[>=]=([\d.]+)", requirement)):
            raise SystemExit(f"pyproject.toml: {requirement} needs a lower bound.")
        print(f"{bound[1]}=={bound[2]}")
