"""The repository's Compose stack, under a project name and on ports of its own."""

import io
import json
import os
import secrets
import subprocess
import tarfile
from pathlib import Path

import docker
import pytest

from capbit.demo.local_broker import free_port
from capbit.optimum import best_shares
from capbit.optimum.smooth import relative_error
from capbit.scenario.load import load_scenario
from capbit.scenario.paper import paper_table

ROOT = Path(__file__).parents[2]
#: A first build installs everything, on a machine that may be busy.
BUILD_TIMEOUT_S = 900


def engine():
    """A client of the Docker engine. Skips the test where there is none."""
    try:
        client = docker.from_env(timeout=300, max_pool_size=32)
        client.ping()
    except docker.errors.DockerException as error:
        pytest.skip(f"needs a Docker engine: {error}")
    return client


def camera_site(names, **keys):
    """The paper's site with these cameras, each with `keys`."""
    agents = [{"name": name, "cost": "@camera", **keys} for name in names]
    return load_scenario({**paper_table(), "agents": agents})


def error_of(shares, reserved=None, **keys):
    """How far cameras' shares, by name and resource, are off the optimum in the worst resource."""
    scenario = camera_site(shares, **keys)
    resources = scenario.site.resources
    capacities = [r.capacity - (reserved or {}).get(r.name, 0.0) for r in resources]
    _, best = best_shares(scenario.site, scenario.agents, capacities)
    held = [[shares[agent.name][r.name] for r in resources] for agent in scenario.agents]
    return float(relative_error(held, best).max())


class Stack:
    """`override` holds services' keys, as a second Compose file would."""

    def __init__(self, folder, override=None, **variables):
        self.client = engine()
        if subprocess.run(["sh", "-c", "docker compose version"], capture_output=True).returncode:
            pytest.skip("needs the `docker compose` plugin")
        self.project = f"capbit-test-{secrets.token_hex(4)}"
        self.broker_port, self.dashboard_port = free_port(), free_port()
        self.variables = {
            "CAPBIT_BROKER_PORT": str(self.broker_port),
            "CAPBIT_DASHBOARD_PORT": str(self.dashboard_port),
            **variables,
        }
        # An empty file of variables, in place of any .env that the developer keeps.
        self._options = ["-p", self.project, "--env-file", os.devnull, "-f", "docker-compose.yml"]
        if override:
            (folder / "override.json").write_text(json.dumps({"services": override}))
            self._options += ["-f", folder / "override.json"]

    def compose(self, *arguments, check=True):
        clean = {k: v for k, v in os.environ.items() if not k.startswith(("CAPBIT_", "COMPOSE_"))}
        result = subprocess.run(
            ["docker", "compose", *self._options, *arguments],
            cwd=ROOT,
            env={**clean, **self.variables},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=BUILD_TIMEOUT_S,
        )
        if check and result.returncode:
            pytest.fail(f"{result.stdout[-3000:]}\n{result.stderr[-3000:]}\n{self.log()}")
        return result

    def containers(self, service=None):
        labels = [f"com.docker.compose.project={self.project}"]
        labels += [f"com.docker.compose.service={service}"] if service else []
        found = self.client.containers.list(all=True, filters={"label": labels})
        return sorted(found, key=lambda container: container.name)

    def container(self, service):
        return self.containers(service)[0]

    def log(self):
        return self.compose("logs", "--tail", "10", check=False).stdout[-8000:]

    def password(self, login):
        """Docker copies from a stopped container too, and `setup` mounts every volume."""
        chunks, _ = self.container("setup").get_archive(f"/data/{login}/password")
        with tarfile.open(fileobj=io.BytesIO(b"".join(chunks))) as archive:
            return archive.extractfile("password").read().decode().strip()

    def down(self, *options):
        # An engine can miscount a network's endpoints (moby/moby#42119), and then keeps the
        # empty network until it restarts. Anything else that is left must go at a second try.
        command = ("--profile", "standby", "down", *options)
        down = self.compose(*command, check=False)
        if down.returncode and (self.containers() or "has active endpoints" not in down.stderr):
            self.compose(*command)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for container in self.containers():
            if container.status == "paused":
                container.unpause()
        self.down("--volumes", "--timeout", "0")
        self.client.close()
