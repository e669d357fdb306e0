import time

import pytest
from pytest import approx

from capbit import Agent
from tests.support.cli import capbit
from tests.support.examples import run_example
from tests.support.live_site import after_rounds, agent_state, control_unit, write_toml
from tests.support.waiting import eventually

docker = pytest.importorskip("docker")

IMAGE = "debian:trixie-slim"
MIB = 2**20
RESOURCES = {"cpu": {"capacity": "0.8 cores"}, "memory": {"capacity": "256 MiB"}}
# The kernel's own figures, under cgroup v2 or else v1.
READ_BACK = (
    "cd /sys/fs/cgroup; if test -e cpu.max; then cat cpu.max memory.max; "
    "else cat cpu/cpu.cfs_quota_us cpu/cpu.cfs_period_us memory/memory.limit_in_bytes; fi"
)
SPIN = "timeout 100 yes >/dev/null"
HOG = "$x = 'a'; $x x= 150 * 2**20; open F, '>/tmp/full'; sleep 1 until -e '/tmp/free'"


@pytest.fixture
def client():
    try:
        client = docker.from_env()
        client.images.get(IMAGE)
    except docker.errors.DockerException as error:
        pytest.skip(f"needs Docker and {IMAGE}: {error}")
    yield client
    client.close()


@pytest.fixture
def run_container(client):
    containers = []

    def run(command=("sleep", "300"), **options):
        containers.append(
            client.containers.run(IMAGE, [*command], network_mode="none", detach=True, **options)
        )
        return containers[-1]

    yield run
    for container in containers:
        container.remove(force=True)


def agent_for(container, broker, name, **keys):
    actuator = {"container": container.name, "interval": 0}
    low = {"cpu": "0.1 cores", "memory": "32 MiB"}
    actuators = dict.fromkeys(RESOURCES, actuator)
    return Agent(broker=broker.url, name=name, min=low, actuators=actuators, **keys)


def limits(container):
    output = container.exec_run(["sh", "-c", READ_BACK]).output
    quota, period, size = map(float, output.replace(b"max", b"inf").split())
    return [quota / period, size / MIB]


def test_shares_are_read_back_from_inside_containers(tmp_path, broker, run_container):
    plain, with_cpus = run_container(), run_container(nano_cpus=10**9, mem_limit="64m")
    with (
        control_unit(tmp_path, broker.url, RESOURCES),
        agent_for(plain, broker, "plain", weight=1),
        agent_for(with_cpus, broker, "with cpus", weight=3),
    ):
        expected = approx([0.2, 64, 0.6, 192], rel=0.02)
        eventually(lambda: limits(plain) + limits(with_cpus) == expected)
    assert limits(plain) == limits(with_cpus) == [0.1, 32]


def test_memory_in_use_is_held_and_reported_until_it_is_free(tmp_path, broker, run_container):
    container = run_container()
    with (
        control_unit(tmp_path, broker.url, RESOURCES) as unit,
        agent_for(container, broker, "hog"),
    ):
        # Not merely "more than the hog needs": it has no limit at first, and then its `min`.
        eventually(lambda: limits(container)[1] == approx(256, rel=0.02))
        container.exec_run(["perl", "-e", HOG], detach=True)
        eventually(lambda: container.exec_run("test -e /tmp/full").exit_code == 0)
        with Agent(broker=broker.url, name="other", weight=3) as other:
            eventually(lambda: agent_state(unit, "hog") == "actuator failing")
            eventually(after_rounds(unit, 10))
            assert 150 < limits(container)[1] <= 256 - other.grant["memory"]
            assert "perl" in str(container.top())
            container.exec_run("touch /tmp/free")
            eventually(lambda: other.grant["memory"] == approx(192, rel=0.02))
            assert limits(container)[1] < 70


def test_an_idle_container_lends_its_cpu_and_gets_it_back(tmp_path, broker, run_container):
    # Not `docker exec`: that crawls under a tiny quota, and Docker holds back updates meanwhile.
    idle = run_container(["sh", "-c", f"trap '{SPIN}' USR1; sleep 300 & wait"])
    busy = run_container(["sh", "-c", SPIN])

    def agent(name, container):
        actuators = {"cpu": {"container": container.name}}
        keys = {"min": {"cpu": "0.01 cores"}, "actuators": actuators, "usage": {"cpu": {}}}
        return Agent(broker=broker.url, name=name, **keys)

    resources = {"cpu": {"capacity": "0.4 cores"}}
    with control_unit(tmp_path, broker.url, resources), agent("idle", idle), agent("busy", busy):

        def cores(container):
            container.reload()
            return (
                container.attrs["HostConfig"]["CpuQuota"]
                / container.attrs["HostConfig"]["CpuPeriod"]
            )

        eventually(lambda: limits(busy)[0] <= 0.4 and cores(busy) >= 0.36, 60)
        print(f"the busy one has {cores(busy) / 0.4:.0%} of the capacity")
        woke_at = time.monotonic()
        idle.kill("USR1")
        eventually(lambda: [cores(idle), cores(busy)] == approx([0.2, 0.2], rel=0.05))
        print(f"the other had its share after {time.monotonic() - woke_at:.1f} s")


def test_the_command_releases_a_container_and_names_one_that_is_missing(tmp_path, run_container):
    def release(name):
        keys = {"min": {"cpu": "0.1 cores"}, "actuators": {"cpu": {"container": name}}}
        return capbit("agent", write_toml(tmp_path / "agent.toml", name="a", **keys), "--release")

    container = run_container()
    done, missing = release(container.name), release(f"{container.name}-not")
    assert (done.returncode, done.stderr, limits(container)[0]) == (0, "", 0.1)
    assert missing.returncode == 1 and "there is no container" in missing.stderr


def test_the_example_turns_the_shares_round_at_night(client):
    expected = ([0.75, 0.25], [384, 128], [0.25, 0.75], [128, 384])
    assert run_example("containers") == [approx(shares, rel=0.04) for shares in expected]
