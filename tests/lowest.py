"""Prints pip constraints that pin each of the package's dependencies to its declared minimum."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [extras[name] for name in extras.keys() - {"dev", "frameworks", "bench"}]
for requirement in sorted(
    {each for group in [project["dependencies"], *for_users] for each in group}
):
    if found := re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", requirement):
        print(f"{found[1]}=={found[2]}")
print("pyarrow<21")  # Ray needs it, and its newest releases refuse NumPy 1 without declaring so
