"""The released commit, taken from git history and installed beside today's code."""

import os
import subprocess
import sys
from pathlib import Path

RELEASED = "e154a8c"
ROOT = Path(__file__).parents[2]


class Release:
    def __init__(self, folder):
        self.source, self.installed = folder / "source", folder / "installed"
        self.source.mkdir()
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", RELEASED], capture_output=True, check=True
        )
        subprocess.run(["tar", "-xC", self.source], input=archive.stdout, check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*pip, self.installed, self.source], check=True)
        # Without the safe path, `python -m capbit` would find today's code in the working folder.
        self.env = {"PYTHONPATH": str(self.installed), "PYTHONSAFEPATH": "1"}
        code = (
            "import capbit, capbit_agent, capbit_control as c; print(capbit.__file__, c.__file__)"
        )
        found = subprocess.check_output([sys.executable, "-c", code], env=os.environ | self.env)
        assert found.count(bytes(self.installed)) == 2
