"""A unit that took over waits for every lease that the old one may have renewed since."""

import pytest

from capbit_common.messages import Signal
from capbit_common.wire import BadMessage
from tests.support.bench import Bench
from tests.support.scenarios import weighted

LEASE_S = 10


@pytest.fixture
def bench():
    """Ten seconds after a takeover, with one of two agents yet to come over."""
    bench = Bench(weighted(1, 1, policy="price", lease=LEASE_S))
    bench.rounds(20)
    bench.cut_off.add("a1")
    bench.restart(bench.unit.roster().model_copy(update={"term": 1, "succeeded": ("old",)}))
    bench.rounds_for(LEASE_S)
    return bench


def hears_the_old_unit(bench):
    with pytest.raises(BadMessage):
        bench.unit.on_signal(Signal(1, 99, "1"), bench.now)


def reconnects(bench):
    bench.unit.on_connect(bench.now)


def test_the_missing_agents_share_is_handed_on_when_its_lease_has_ended(bench):
    bench.rounds_for(LEASE_S / 2)
    assert bench.grants()[0] == pytest.approx(100)


@pytest.mark.parametrize("news", [hears_the_old_unit, reconnects])
def test_the_wait_starts_again_if_the_old_unit_may_have_gone_on(bench, news):
    news(bench)
    bench.rounds_for(LEASE_S)
    assert bench.grants()[0] == pytest.approx(50)
    bench.rounds_for(LEASE_S / 2)
    assert bench.grants()[0] == pytest.approx(100)


def test_a_late_signal_of_the_old_unit_delays_nothing_once_everyone_has_come_over(bench):
    bench.cut_off.clear()
    bench.rounds_for(LEASE_S / 2)
    hears_the_old_unit(bench)
    bench.change("a0", weight=3)
    bench.rounds(10)
    assert bench.grants() == pytest.approx([75, 25])


@pytest.mark.parametrize("is_paused", [True, False])
def test_after_a_lease_out_of_touch_it_waits_for_agents_that_it_has_never_heard_of(is_paused):
    """The old unit may have given up on this one, admitted an agent, and died."""
    bench = Bench(weighted(1, policy="price", lease=LEASE_S))
    bench.restart(bench.unit.roster().model_copy(update={"term": 1, "succeeded": ("old",)}))
    bench.rounds_for(2 * LEASE_S)
    assert bench.grants() == pytest.approx([100])
    if is_paused:
        bench.now += 2 * LEASE_S
    else:
        bench.cut_off.add("a0")
        bench.rounds_for(2 * LEASE_S)
        bench.cut_off.clear()
    bench.rounds_for(LEASE_S)
    assert bench.grants() == [0]
    bench.rounds_for(LEASE_S)
    assert bench.grants() == pytest.approx([100])


def test_a_unit_that_never_took_over_does_not_wait_after_a_pause():
    bench = Bench(weighted(1, policy="price", lease=LEASE_S))
    bench.rounds(20)
    bench.now += 2 * LEASE_S
    bench.rounds_for(LEASE_S / 2)
    assert bench.grants() == pytest.approx([100])
