"""The installer and the agent on arm64, under emulation."""

import shutil
import subprocess

import pytest

from tests.slow.conftest import EMULATION
from tests.support.secure_site import SecureSite
from tests.support.waiting import eventually
from tests.support.wheels import CHECKOUT, gather_wheels

ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin",
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": "/wheels",
    **EMULATION,
}


@pytest.mark.timeout(1200)
def test_an_agent_installed_on_arm64_joins_a_site_and_gets_its_share(arm64_tree, tmp_path, start):
    def inside(*command):
        chroot = ["chroot", arm64_tree, *command]
        return subprocess.check_output(chroot, env=ENVIRONMENT, text=True)

    assert inside("uname", "-m").strip() == "aarch64"
    wheel = gather_wheels(arm64_tree / "wheels", "aarch64")
    shutil.copytree(CHECKOUT / "deploy", arm64_tree / "deploy")
    with SecureSite(tmp_path / "site", "--client-certificates").start() as site:
        site.change("enroll", "pi", "--out", arm64_tree / "pi.tar")
        inside("/deploy/install.sh", "--wheel", f"/wheels/{wheel.name}", "/pi.tar")
        file = arm64_tree / "etc/capbit/agent/agent.toml"
        file.write_text(file.read_text().replace("weight = 1", "weight = 3"))

        start("control", site.file).wait_for("site city")
        start("agent", site.enroll("native"))
        # A chroot has no systemd, so run the unit's command as the unit's user.
        lines = (arm64_tree / "etc/systemd/system/capbit-agent.service").read_text().splitlines()
        unit = dict(line.split("=", 1) for line in lines if "=" in line)
        user = f"--userspec={unit['User']}:{unit['User']}"
        command = ["chroot", user, arm64_tree, *unit["ExecStart"].split()]
        with subprocess.Popen(command, env=ENVIRONMENT) as agent:

            def grants():
                assert agent.poll() is None
                return {name: a["grant"]["uplink"] for name, a in site.state()["agents"].items()}

            try:
                shares = pytest.approx({"pi": 15, "native": 5}, rel=0.02)
                eventually(lambda: grants() == shares, 300, describe=grants)
                print("grants in Mbps:", grants())
            finally:
                agent.terminate()
        assert agent.returncode == 0
