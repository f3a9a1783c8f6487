"""Draws the manual's pictures, by running the examples and the code blocks."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ..support import ROOT, chromium_command
from .common import IMAGES

EXAMPLES = ROOT / "examples"


def _run(*command, folder=IMAGES):
    return subprocess.check_output([sys.executable, *map(str, command)], cwd=folder, text=True)


def pictures():
    scripts = ("mlp_epochs", "noisy_tree", "one_dimension", "feature_scales", "swarm_settings")
    for name in scripts:
        _run(EXAMPLES / f"{name}.py")
    for page in ("plots.md", "objectives.md"):
        blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs" / page).read_text())
        _run("-c", "\n".join(blocks))
    if shutil.which("chromium"):
        _picture_of_a_report()
    else:
        print("report.png is left as it is, since Chromium is not installed")


def _picture_of_a_report():
    places = ("--rate={rate}", "--depth={depth}", "--min-weight={min_weight}", "--rows={rows}")
    with tempfile.TemporaryDirectory() as folder:
        options = ("--trials", 30, "--quiet", "--pattern", r"rmse=(\S+)")
        program = (sys.executable, EXAMPLES / "train.py", *places)
        space = EXAMPLES / "space.toml"
        _run("-m", "asktell", "run", space, *options, "--", *program, folder=folder)
        _run("-m", "asktell", "report", folder=folder)
        shot = (f"--screenshot={IMAGES / 'report.png'}", "--window-size=1300,1300")
        page = Path(folder, "report.html").as_uri()
        command = chromium_command(Path(folder), *shot, "--hide-scrollbars", page)
        subprocess.run(command, check=True, capture_output=True, timeout=100)
