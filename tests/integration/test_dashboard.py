import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from capbit.scenario.paper import paper_table
from tests.support.cli import capbit
from tests.support.dashboard import (
    SITE,
    TOKEN,
    Dashboard,
    Shop,
    garage,
    simulated_site,
    start_dashboard,
)
from tests.support.mosquitto import is_listening
from tests.support.waiting import eventually

PROMETHEUS = Path(__file__).parents[2] / "deploy" / "prometheus"
BEARER = f"Bearer {TOKEN}"


def promtool(*arguments, text=None):
    if shutil.which("promtool") is None:
        pytest.skip("promtool is not installed")
    result = subprocess.run(
        ["promtool", *arguments], input=text, capture_output=True, text=True, cwd=PROMETHEUS
    )
    assert result.returncode == 0, result.stdout + result.stderr


def samples(dashboard, name):
    families = text_string_to_metric_families(dashboard.request("/metrics").text)
    return [s for family in families for s in family.samples if s.name == name]


def test_the_api_and_the_metrics_follow_a_site_that_only_the_token_changes(start, broker, tmp_path):
    shop = Shop(start, broker, tmp_path)
    dashboard = start_dashboard(start, broker, CAPBIT_TOKEN=TOKEN)
    dashboard.wait_for_grants({"door": 2, "till": 4, "yard": 6})
    assert TOKEN not in dashboard.service.log()
    assert dashboard.request("/healthz").status == 200
    assert dashboard.json("/page/view")["distance"] is None
    (capacity,) = samples(dashboard, "capbit_resource_capacity")
    assert (capacity.value, capacity.labels["unit"]) == (120, "GB")

    halve = json.dumps({"storage": "60 GB"})
    for status, body, headers in (
        (401, halve, {}),
        (401, halve, {"Authorization": BEARER[:-1] + "é"}),
        (403, halve, {"Authorization": BEARER, "Origin": "http://other.example"}),
        (403, halve, {"Authorization": BEARER, "Origin": "null"}),
        (403, halve, {"Authorization": BEARER, "Host": "other.example"}),
        *(
            (400, body, {"Authorization": BEARER})
            for body in ("[", "{}", '{"storage": NaN}', '{"storage": -1}', halve + " " * 5000)
        ),
    ):
        assert dashboard.request("/api/capacity", body, **headers).status == status, (body, headers)
    typo = dashboard.request("/api/capacity", '{"storge": 1}', Authorization=BEARER)
    assert (typo.status, "storage" in typo.text) == (400, True)
    assert dashboard.json("/api/state")["resources"]["storage"]["capacity"] == 12

    assert dashboard.request("/api/capacity", halve, Authorization=BEARER).status == 200
    dashboard.wait_for_grants({"door": 1, "till": 2, "yard": 3})
    shop.agents["yard"].kill()
    dashboard.wait_for_grants({"door": 2, "till": 4})
    states = {s.labels["state"]: s.value for s in samples(dashboard, "capbit_agents")}
    assert states["lease expired"] == 1
    promtool("check", "metrics", text=dashboard.request("/metrics").text)

    broker.kill()
    eventually(lambda: dashboard.request("/healthz").status == 503)
    assert dashboard.request("/api/state").status == 503
    assert [s.value for s in samples(dashboard, "capbit_broker_up")] == [0]
    assert not samples(dashboard, "capbit_resource_granted")
    assert dashboard.service.stop() == 0


def test_by_default_it_is_read_only_and_on_loopback(start, broker):
    dashboard = start_dashboard(start, broker)
    refusal = dashboard.request("/api/capacity", '{"storage": 1}', Authorization="Bearer ")
    assert (refusal.status, "read-only" in refusal.text) == (403, True)
    sockets = psutil.Process(dashboard.service.process.pid).net_connections()
    assert [s.laddr.ip for s in sockets if s.status == "LISTEN"] == ["127.0.0.1"]
    assert "script-src 'self';" in dashboard.request("/").headers["Content-Security-Policy"]
    assert dashboard.request("/page/../web.py").status == 404
    assert dashboard.request("/page/view?span_s=7").status == 400

    taken = capbit("dashboard", "--broker", broker.url, "--port", dashboard.port)
    assert (taken.returncode, "is in use" in taken.stderr) == (1, True)


def test_a_status_that_is_unsound_is_dropped(start, broker):
    def spoil(status):
        return replace(status, agents=(replace(status.agents[0], grant=()),))

    with simulated_site(broker, paper_table(2), spoil):
        dashboard = start_dashboard(start, broker)
        dashboard.service.wait_for("dropped a status")
        assert dashboard.request("/api/state").status == 503


def test_with_demo_it_knows_the_cameras_of_its_seed(start, broker):
    with simulated_site(broker, paper_table(60) | {"policy": "price", "seed": 7}) as site:
        for _ in range(60):
            site.step()
        dashboard = start_dashboard(start, broker, "--demo", CAPBIT_SEED="7")
        distances = eventually(lambda: samples(dashboard, "capbit_optimum_distance_ratio"))
    assert len(dashboard.token) >= 16
    assert [s.value < 0.01 for s in distances] == [True] * 3


def test_the_demo_s_page_knows_its_events_and_never_outlives_it(start, tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        f'agents = [{{name = "a"}}, {{name = "b"}}]\n'
        f'events = [{{round = 5, agent = "b", weight = 3}}]\n{SITE}'
    )
    demo = start("demo", scenario, "--rounds", 100_000)
    dashboard = Dashboard(demo)
    dashboard.wait_for_grants({"a": 3, "b": 9})
    eventually(
        lambda: any(s.value < 0.01 for s in samples(dashboard, "capbit_optimum_distance_ratio"))
    )
    bearer = f"Bearer {dashboard.token}"
    assert dashboard.request("/api/capacity", '{"storage": 4}', Authorization=bearer).status == 200
    dashboard.wait_for_grants({"a": 1, "b": 3})
    demo.kill()
    eventually(lambda: not is_listening(dashboard.port))


def test_the_alert_rules_are_valid_and_fire_when_they_should():
    promtool("check", "config", "prometheus.yml")
    promtool("check", "rules", "alerts.yml")
    promtool("test", "rules", "alerts.test.yml")


def test_the_page_and_the_metrics_know_limits_waiting_devices_and_standbys(start, broker, tmp_path):
    garage(start, broker, tmp_path)
    dashboard = start_dashboard(start, broker, CAPBIT_TOKEN=TOKEN)

    def figures(name):
        return {tuple(s.labels.values()): s.value for s in samples(dashboard, name) if s.value}

    eventually(lambda: [*figures("capbit_standbys_ready").values()] == [1])
    eventually(lambda: [*figures("capbit_agents_off").values()] == [1])
    assert any("garage" in labels for labels in figures("capbit_agent_held_by"))
    promtool("check", "metrics", text=dashboard.request("/metrics").text)
    view = dashboard.json("/page/view")
    tree = [(limit["label"], limit["depth"]) for limit in view["resources"][0]["limits"]]
    assert sorted(tree) == [("L1", 0), ("L2", 0), ("L3", 0), ("garage", 1)]
    assert [row["off"] for row in view["table"]["rows"]].count("waiting for its turn") == 1
