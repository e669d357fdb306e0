"""`docker compose up` as it ships. The tests share one stack, and the last ones stop it."""

import json
import tomllib
import urllib.request

import pytest

from capbit.scenario.paper import paper_table
from capbit.secure.acl import CONTROL_USER, OPERATOR_USER
from tests.support.cli import capbit
from tests.support.docker_faults import name_of
from tests.support.docker_stack import BUILD_TIMEOUT_S, ROOT, Stack, error_of
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(BUILD_TIMEOUT_S + 600)

SERVICES = ("agent", "dashboard", "control", "broker")
LOGINS = ("control", "operator", "agent")


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("compose")) as stack:
        stack.compose("up", "--detach")
        yield stack


def state_when(stack, condition, timeout_s=180):
    seen = {}

    def holds():
        status = stack.compose("exec", "-T", "dashboard", "capbit", "status", "--json", check=False)
        seen.update(json.loads(status.stdout or "{}"))
        return status.returncode == 0 and condition(seen)

    eventually(holds, timeout_s, describe=stack.log)
    return seen


def error_in(state, kind):
    return error_of({name: agent[kind] for name, agent in state["agents"].items()})


def as_user(stack, login, user, *command):
    env = {"CAPBIT_USERNAME": user, "CAPBIT_PASSWORD": stack.password(login)} if login else {}
    return capbit(*command, "--broker", f"127.0.0.1:{stack.broker_port}", env=env)


def test_the_site_is_the_papers():
    site, paper = tomllib.loads((ROOT / "deploy/compose/site.toml").read_text()), paper_table()
    del site["round"], paper["agents"]
    assert site == paper


def test_sixty_containers_are_counted_under_their_host_names(stack):
    state = state_when(stack, lambda state: state["counted"] == 60)
    assert set(state["agents"]) == set(map(name_of, stack.containers("agent")))
    assert state["policy"] == "aimd"


def test_a_cameras_image_adds_at_most_200_mb_to_its_base(stack):
    camera, base = stack.container("agent").image, stack.client.images.get("debian:trixie-slim")
    assert camera.attrs["Size"] - base.attrs["Size"] <= 200e6


def test_the_standby_profile_adds_a_standby_that_is_ready(stack):
    stack.compose("--profile", "standby", "up", "--detach", "--no-deps", "standby")
    state_when(stack, lambda state: [*state.get("standbys", {}).values()] == [{"ready": True}])
    stack.compose("--profile", "standby", "rm", "--stop", "--force", "standby")


def test_nothing_runs_as_root_or_can_fill_the_disk(stack):
    for container in stack.containers():
        host = container.attrs["HostConfig"]
        assert container.attrs["Config"]["User"] == "10001:10001"
        assert host["ReadonlyRootfs"] and host["CapDrop"] == ["ALL"]
        assert host["LogConfig"]["Config"].keys() >= {"max-size", "max-file"}
    for service in SERVICES:
        processes = stack.container(service).top(ps_args="-o pid,uid")["Processes"]
        assert {uid for _, uid in processes} == {"10001"}


def test_ports_are_published_on_loopback_only(stack):
    published = {
        (binding["HostIp"], int(binding["HostPort"]))
        for container in stack.containers()
        for bindings in container.ports.values()
        for binding in bindings or ()
    }
    assert published == {("127.0.0.1", stack.broker_port), ("127.0.0.1", stack.dashboard_port)}


def test_the_broker_wants_a_login_and_only_an_operators_gets_answers(stack):
    assert "wants a login" in as_user(stack, None, None, "status").stderr
    assert "refused the login" in as_user(stack, "agent", CONTROL_USER, "status").stderr
    assert "no control unit answers" in as_user(stack, "agent", "agent", "status").stderr
    assert as_user(stack, "operator", OPERATOR_USER, "status").returncode == 0


def test_an_agent_can_read_no_password_but_its_own(stack):
    found = stack.container("agent").exec_run(["find", "/data", "-type", "f"])
    assert found.output.split() == [b"/data/agent/password"]


def test_passwords_differ_and_show_in_no_log_command_or_variable(stack):
    passwords = {stack.password(login) for login in LOGINS}
    shown = "".join(c.logs().decode() + json.dumps(c.attrs) for c in stack.containers())
    assert len(passwords) == len(LOGINS)
    assert not any(password in shown for password in passwords)


def test_averages_approach_the_optimum_and_grants_stay_within_capacity(stack):
    state = state_when(
        stack, lambda state: state["counted"] == 60 and error_in(state, "average") < 0.15, 400
    )
    print(f"{error_in(state, 'average'):.1%} off the optimum in round {state['rounds']}")
    for resource in state["resources"].values():
        assert resource["capacity_events"] > 0
        assert 0.9 < resource["peak_granted"] / resource["capacity"] <= 1 + 1e-9


def test_every_service_becomes_healthy(stack):
    def unhealthy():
        return [c.name for c in stack.containers() if c.health != "healthy"]

    eventually(lambda: unhealthy() == [f"{stack.project}-setup-1"], 180, describe=unhealthy)
    assert not any(container.attrs["RestartCount"] for container in stack.containers())


def test_the_log_has_the_summary_and_the_link_to_a_page_that_shows_the_site(stack):
    assert b"60 of 60 agents counted" in stack.container("control").logs()
    assert b"onnect" not in stack.container("broker").logs()
    address = f"http://localhost:{stack.dashboard_port}"
    assert address.encode() in stack.container("dashboard").logs()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"{address}/api/state", timeout=30) as answer:
        assert len(json.load(answer)["agents"]) == 60


def test_after_down_and_up_with_price_only_the_new_agents_are_on_the_roster(stack):
    password = stack.password("operator")
    stack.down()
    stack.variables["CAPBIT_POLICY"] = "price"
    stack.compose("up", "--detach", "--no-build", "--scale", "agent=4")
    state = state_when(stack, lambda state: state["counted"] == 4)
    assert set(state["agents"]) == set(map(name_of, stack.containers("agent")))
    assert state["policy"] == "price"
    assert stack.password("operator") == password
    state_when(stack, lambda state: error_in(state, "grant") < 0.01)


@pytest.mark.parametrize("service", SERVICES)
def test_a_service_stops_within_two_seconds_of_sigterm(stack, service):
    container = stack.container(service)
    container.stop(timeout=2)
    assert container.wait()["StatusCode"] == 0  # 137 had Docker killed it after that time


def test_a_wrong_policy_is_explained_before_anything_starts(stack):
    stack.variables["CAPBIT_POLICY"] = "prize"
    assert stack.compose("up", "--detach", "--no-build", "control", check=False).returncode
    setup = stack.container("setup")
    assert setup.attrs["State"]["ExitCode"] == 2
    (message,) = setup.logs().decode().splitlines()
    assert "CAPBIT_POLICY" in message and "price" in message
    assert stack.container("control").status != "running"
