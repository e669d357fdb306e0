"""The README and the guides, pasted in order into a shell with a network of its own."""

import json
import os
import re
import shutil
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


@pytest.mark.timeout(900)
def test_the_readme(tmp_path):
    """tests/system runs the first screen's `docker compose up`, and `make test` runs this."""
    first_screen, install, *rest = blocks("README.md")
    compose, demo, test = (line.partition("#")[0].strip() for line in first_screen.splitlines())
    assert (compose, test) == ("docker compose up", "make test")
    names = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    for name in filter(lambda name: (ROOT / name).is_file(), names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    # Installing needs the packages' index, which the shell below cannot reach.
    pinned = os.environ | {"PIP_CONSTRAINT": (ROOT / "constraints.txt").as_uri()}
    script = f"{install.strip()} && make .venv/all.installed"
    subprocess.run(["bash", "-c", script], cwd=tmp_path, env=pinned, check=True)
    streams = until("grep -qs 'streaming at 1[0-9]' python.log")
    said = paste(tmp_path, f"{demo} ARGS=--rounds=20", ". .venv/bin/activate", *rest, streams)
    assert "bandwidth" in said
    assert "camera-05" in (tmp_path / "shop/figures/shares.csv").read_text()


def test_the_guide_to_cameras(tmp_path):
    frigates_broker = "mosquitto >/dev/null 2>&1 &"
    done = until('[ "$(cat door.kbps till.kbps yard.kbps | xargs)" = "2000 2000 6000" ]')
    trial = "capbit simulate trial.toml --json > trial.json"
    said = paste(tmp_path, frigates_broker, *blocks("docs/cameras.md"), done, trial)
    assert 'Trigger 1: it has a weight of 8 while frigate/door/motion is "ON"' in said
    agents = json.loads((tmp_path / "trial.json").read_text())["agents"]
    assert [agent["grant"]["uplink"] for agent in agents.values()] == [6, 2, 2]


def test_the_guide_to_chargers(tmp_path):
    *first, reading = blocks("docs/chargers.md")
    login = """-u {0}-box -P "$(sed -n 's/^password: //p' {0}-box.txt)" -t {0}/set >> amps &"""
    chargers = [f"mosquitto_sub {login.format(name)}" for name in ("left", "right")]
    fallback, more = until("grep -qsx 6 amps"), until("grep -qxE '8|16' amps")
    trial = "capbit simulate trial.toml --json > trial.json"
    paste(tmp_path, *first, *chargers, fallback, reading, more, trial)
    result = json.loads((tmp_path / "trial.json").read_text())
    assert sorted(agent["grant"]["current"] for agent in result["agents"].values()) == [0, 8]
    assert result["resources"]["current"]["fuse"]["times_over"] == 1
    page = (tmp_path / "trial/index.html").read_text()
    assert all(text in page for text in ("The load at the fuse", "current.garage", "why it is off"))
