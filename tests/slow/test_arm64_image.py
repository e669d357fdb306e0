"""The Dockerfile, built on an arm64 Debian under qemu-user."""

import json
import os
import subprocess

import pytest

from tests.slow.conftest import EMULATION
from tests.support.docker_stack import ROOT, engine

BASE, IMAGE = "capbit-test-base:arm64", "capbit-test:arm64"


def docker(*arguments):
    return subprocess.run(["docker", *arguments], stdout=subprocess.PIPE, check=True).stdout


@pytest.fixture
def image(emulator, tmp_path):
    engine().close()
    archive = tmp_path / "base.tar"
    options = ["--arch=arm64", "--variant=minbase", "--skip=check/qemu"]
    # It trusts the host's CAs, in case pip goes through a proxy.
    trust = "--customize-hook=upload /etc/ssl/certs/ca-certificates.crt /etc/host-ca.pem"
    subprocess.run(
        ["mmdebstrap", *options, trust, "trixie", archive],
        env={**os.environ, **EMULATION},
        check=True,
    )
    # No --platform: the kernel picks the emulator from each program, whatever the image's label.
    variables = " ".join(f"{name}={value}" for name, value in EMULATION.items())
    docker("import", "-c", f"ENV PIP_CERT=/etc/host-ca.pem {variables}", archive, BASE)
    try:
        source = ["-f", ROOT / "deploy/Dockerfile", ROOT]
        docker("build", f"--build-arg=BASE={BASE}", "--network=host", "-t", IMAGE, *source)
        yield IMAGE
    finally:
        subprocess.run(["docker", "rmi", IMAGE, BASE], capture_output=True)


@pytest.mark.timeout(3600)
def test_the_image_builds_for_arm64_and_runs_a_site(image, tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('resources.link.capacity = 90\nagents = [{ name = "a", count = 3 }]\n')
    scenario.chmod(0o644)
    run = ["run", "--rm", "--network=none", f"--volume={scenario}:/scenario.toml:ro", image]
    demo = ["capbit", "demo", "/scenario.toml", "--policy=price", "--rounds=60", "--json"]
    assert json.loads(docker(*run, *demo))["resources"]["link"]["grant_error"] < 0.01
    assert docker(*run, "dpkg", "--print-architecture") == b"arm64\n"
