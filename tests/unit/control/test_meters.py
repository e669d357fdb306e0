import runpy
from pathlib import Path

import pytest

from capbit_common.wire import BadMessage
from capbit_control.books.meters import Gauge, parse_reading
from capbit_control.config import load_control

BENCHMARK = Path(__file__).parents[3] / "benchmarks" / "meter_overshoot.py"


def gauge(capacity, **meter):
    resource = {"capacity": capacity, "meter": {"topic": "m", "fallback": 2, **meter}}
    return Gauge(load_control({"resources": {"x": resource}}).site.resources[0].meter)


@pytest.mark.parametrize(
    ("payload", "path"),
    [
        (b"1500\n", ()),
        (
            b'{"Time":"2024-01-01T00:00:00","ENERGY":{"Total":3.1,"Power":1500}}',
            ("ENERGY", "Power"),
        ),
        (b'{"ENERGY":{"Power":[7,1500]}}', ("ENERGY", "Power", "1")),
        (b'{"id":0,"apower":1500.0,"voltage":230}', ("apower",)),
        (b'{"params":{"em1:0":{"act_power":"1500"}}}', ("params", "em1:0", "act_power")),
        (b"net,interface=eth0 all_bytes_sent=9i,bytes_sent=1500i 1700000000", ("bytes_sent",)),
        (b'{"fields":{"bytes_sent":1.5e3},"name":"net"}', ("fields", "bytes_sent")),
    ],
)
def test_the_payloads_of_common_meters_are_read(payload, path):
    assert parse_reading(payload, path) == 1500


@pytest.mark.parametrize(
    ("payload", "path"),
    [
        *[(bare, ()) for bare in (b"None", b"nan", b"inf", b"", b"\xff", b'{"apower":1}')],
        (b'{"id":0,"voltage":230}', ("apower",)),
        (b'{"apower":null}', ("apower",)),
        (b'{"apower":true}', ("apower",)),
        (b'{"apower":', ("apower",)),
        (b'{"ENERGY":5}', ("ENERGY", "Power")),
        (b"net,interface=all icmp_inmsgs=4i", ("bytes_sent",)),
    ],
)
def test_a_message_without_a_figure_is_no_reading(payload, path):
    with pytest.raises(BadMessage):
        parse_reading(payload, path)


@pytest.mark.parametrize(
    ("watts", "includes_agents", "left"),
    [(b"7000", True, 7), (b"7000", False, 3), (b"-5000", True, 10), (b"99000", True, 0)],
)
def test_load_that_no_agent_manages_is_taken_off(watts, includes_agents, left):
    meter = gauge("10 kW", unit="W", includes_agents=includes_agents)
    meter.read(watts, in_use=4, now=0)
    assert meter.left_of(10, 0) == left


def test_the_fallback_holds_before_the_first_reading_and_after_the_last():
    meter = gauge("10 kW", stale=5)
    before = meter.left_of(10, 0)
    meter.read(b"1", 0, 1)
    assert (before, meter.left_of(10, 6), meter.left_of(10, 6.1)) == (2, 9, 2)


def test_going_stale_never_adds_capacity():
    meter = gauge("10 kW", stale=5)
    meter.read(b"9", 0, 0)
    assert meter.left_of(10, 100) == meter.left_of(10, 0) == 1


def test_a_counter_gives_a_rate_except_across_a_reset_or_an_outage():
    meter = gauge("20 Mbps", counter=True, unit="B")
    counts = {0: 9e6, 2: 10e6, 4: 1e3, 6: 2.001e6, 100: 3e6, 101: 3.125e6}
    rates = [meter.read(b"%d" % n, 0, now) and meter.measured for now, n in counts.items()]
    assert rates == [False, pytest.approx(4), False, pytest.approx(8), False, pytest.approx(1)]


def test_a_counter_is_set_against_the_agents_mean_use():
    meter = gauge("10 kW", counter=True, unit="Wh", stale="2 h")
    meter.read(b"0", 0, 0)
    for in_use in (2, 6):
        meter.note_use(in_use)
    meter.read(b"5000", 6, 3600)
    assert meter.unmanaged == pytest.approx(1)


@pytest.mark.parametrize("policy", ["aimd", "daimd", "price"])
def test_a_meter_alone_keeps_the_load_near_capacity_but_not_under_it(policy):
    loads = list(runpy.run_path(BENCHMARK)["loads"](policy, 10, 0, 1000))
    for settled in (loads[1500:2000], loads[2500:]):
        assert 1 < max(settled) < 1.1
        assert sum(settled) / len(settled) > 0.9
