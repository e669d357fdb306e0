"""The oldest version of each library that pyproject.toml allows really works."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TESTS = (
    "tests/integration/test_dashboard.py",
    "tests/unit/common/test_wire.py",
    "tests/unit/optimum",
)


@pytest.mark.timeout(1200)
def test_the_commands_and_the_dashboard_work_on_the_lowest_bounds(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (r for group in project["optional-dependencies"].values() for r in group)
    bounds = [re.match(r"([\w-]+)>=([\d.]+)", r) for r in (*project["dependencies"], *extras)]
    # amqtt holds typer to a version of its own.
    lowest = [f"{b[1]}=={b[2]}" for b in bounds if b and b[1] != "amqtt"]
    python = tmp_path / "venv/bin/python"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    tools = ("pytest", "pytest-timeout", "hypothesis", "psutil")
    subprocess.run([python, "-m", "pip", "install", "-q", ROOT, *lowest, *tools], check=True)
    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    subprocess.run([python, "-m", "capbit", "init", "--help"], check=True, env=env)
    subprocess.run([python, "-m", "pytest", "-q", *TESTS], check=True, cwd=ROOT, env=env)
