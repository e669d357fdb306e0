"""A page's blocks, pasted in order into a shell with a network of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: Everything that the shell has started ends with it.
ALONE = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def blocks(page, after=""):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(r"(?s)```(sh|python)\n(.*?)```", text[text.index(after) :])
    return [
        code if kind == "sh" else f"python -u - >python.log <<'END' &\n{code}END\n"
        for kind, code in found
    ]


def paste(folder, *pieces):
    """Returns all that was printed."""
    if subprocess.run([*ALONE, "true"], capture_output=True).returncode:
        pytest.skip("needs root, for a network namespace")
    script = "\n".join(["set -e", "ip link set lo up", *pieces])
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"}
    with (log := folder / "shell.log").open("w") as output:
        command = ["timeout", "-s", "KILL", "200", *ALONE, "bash", "-c", script]
        status = subprocess.run(
            command, cwd=folder, env=env, stdout=output, stderr=output
        ).returncode
    assert status == 0 and "Traceback" not in log.read_text(), log.read_text()[-4000:]
    return log.read_text()


def until(condition):
    return f"until {condition}; do sleep 0.2; done"
