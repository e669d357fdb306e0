"""What an installer needs where there is no network."""

import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
_PIP = [sys.executable, "-m", "pip", "--quiet"]


def gather_wheels(folder, machine, *more, extra=""):
    """Fills the folder for Debian 13's Python, and returns the path of capbit's own wheel."""
    subprocess.run([*_PIP, "wheel", "--no-deps", "-w", folder, CHECKOUT], check=True)
    (wheel,) = folder.glob("capbit-*.whl")
    target = ["--python-version=3.13", "--only-binary=:all:"]
    target += [f"--platform=manylinux{tag}_{machine}" for tag in ("2014", "_2_28", "_2_34")]
    wanted = [f"{wheel}{extra}", *more]
    subprocess.run([*_PIP, "download", *target, "-d", folder, *wanted], check=True)
    return wheel
