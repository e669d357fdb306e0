import json
import re
import signal

import psutil
import pytest

from tests.support.cli import is_running
from tests.support.courses import assert_same_course, result_of
from tests.support.waiting import eventually

SCENARIO = """
[resources.link]
capacity = "100 Mbps"
[resources.disk]
capacity = 12

[[agents]]
name = "a"
cost = "1.7320508*link^2 + 2.2360679*disk^4"
min = { link = "5 Mbps" }
[[agents]]
name = "b"
weight = 3.1415926
[[agents]]
name = "c"
cost = "link^2 + disk^2 + link*disk"

[[events]]
round = 60
capacity = { link = "60 Mbps" }
[[events]]
round = 90
agent = "a"
cost = "2.7182818*link^2 + disk^2"
[[events]]
round = 120
agent = "c"
leave = true
[[events]]
round = 150
agent = "d"
join = true
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


@pytest.mark.parametrize("policy", ["aimd", "daimd", "price"])
def test_events_take_the_simulators_course_and_no_topic_shows_a_cost(policy, scenario, broker, tap):
    options = (scenario, "--policy", policy, "--rounds", 250)
    demo = result_of("demo", *options, "--broker", broker.url)
    assert_same_course(demo, result_of("simulate", *options))
    eventually(lambda: len(tap.on("capacity/link")) == 250)
    assert tap.on("capacity/link").count(b"1") == demo["resources"]["link"]["capacity_events"]
    assert {key for report in tap.on("report/a") for key in json.loads(report)} == {
        "v",
        "e",
        "id",
        "k",
        "x",
        "g",
    }
    captured = b"\n".join(payload for _, payload in tap.messages).decode()
    assert not re.search(
        r"1\.7320508|2\.2360679|3\.1415926|2\.7182818|\^|weight|gradient", captured
    )


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_demo(stop, scenario, start):
    demo = start("demo", scenario, "--rounds", 10**8)
    demo.wait_for("round ", 90)
    children = psutil.Process(demo.process.pid).children(recursive=True)
    assert len(children) >= 4
    demo.process.send_signal(stop)
    status = demo.process.wait(60)

    def survivors():
        return [c for c in children if is_running(c.pid)]

    if stop == signal.SIGKILL:
        eventually(lambda: not survivors())
    else:
        assert (status, survivors()) == (0, [])
        assert "off the optimum" in demo.log()
