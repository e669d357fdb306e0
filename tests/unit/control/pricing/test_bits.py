"""The search whose price follows from the bits alone."""

from random import Random

import pytest

from benchmarks import cases
from benchmarks.cases import errors, follow_grants, rounds_to_stay_within
from capbit.scenario.load import load_scenario
from capbit.simulation.lockstep import Lockstep
from capbit_common.price import OCTAVE
from capbit_control.pricing.bits import Prices, PriceSearch
from tests.support.scenarios import weighted

BITS = {"policy": "price", "search": "bits"}


@pytest.mark.parametrize(("count", "scale"), [(6, 0.01), (6, 1e6), (60, 1), (300, 0.01)])
def test_it_brings_the_cameras_within_a_percent_in_30_rounds(count, scale):
    history, best = follow_grants(cases.cameras(count, scale, **BITS), 50)
    assert rounds_to_stay_within(errors(history, best)) <= 30
    assert errors(history, best)[-1] < 0.001
    assert (history[-1].sum(axis=0) >= 0.995 * best.sum(axis=0)).all()


@pytest.mark.parametrize(
    "table",
    [
        cases.coupled(20, 0.5),
        cases.coupled(20, 0.9),
        *(cases.coupled(6, 0.9, seed) for seed in range(10)),
        *(cases.complements(6, seed) for seed in range(3)),
        cases.nearly_flat(20),
    ],
)
def test_it_copes_with_coupled_and_nearly_flat_costs_in_60_rounds(table):
    assert rounds_to_stay_within(errors(*follow_grants({**table, **BITS}, 90))) <= 60


@pytest.mark.parametrize("seed", range(4))
def test_it_follows_a_change_in_40_rounds_on_coupled_costs_too(seed):
    halving = [{"round": 200, "capacity": {"memory": 16}}]
    table = cases.coupled(6, 0.9, seed, **BITS, events=halving)
    assert rounds_to_stay_within(errors(*follow_grants(table, 70, start=200))) <= 40


@pytest.mark.parametrize("seed", range(20))
def test_prices_that_do_not_depend_on_each_other_are_each_a_plain_bisection(seed):
    right = [Random(f"{seed}/{j}").randrange(-30 * OCTAVE, 30 * OCTAVE) for j in range(3)]
    prices, alone = Prices(PriceSearch() for _ in right), [PriceSearch() for _ in right]
    for _ in range(80):
        bits = [level > best for level, best in zip(prices.levels, right)]
        prices.follow(bits)
        for search, bit in zip(alone, bits):
            search.follow(bit)
        assert prices.levels == tuple(search.level for search in alone)
    assert prices.levels == pytest.approx(right, abs=1)


@pytest.mark.parametrize("table", [pytest.param(t, id=kind) for kind, t in cases.changes(12, 150)])
def test_it_follows_a_change_in_40_rounds(table):
    assert rounds_to_stay_within(errors(*follow_grants({**table, **BITS}, 60, start=150))) <= 40


@pytest.mark.parametrize(("count", "weight"), [(3, 4), (20, 8), (10, 100)])
def test_a_motion_alert_is_served_in_20_rounds_without_starving_the_rest(count, weight):
    history, best = follow_grants({**cases.motion(count, weight, at=100), **BITS}, 40, start=100)
    parts = history[:, :, 0] / best[:, 0]
    assert parts[19:, 0].min() >= 0.9
    assert parts[:, 1:].min() >= 0.5


def test_the_end_of_an_idle_spell_starves_nobody():
    table = weighted(1, 1, 1, 1, **BITS)
    table["events"] = [
        *({"round": 80, "agent": f"a{i}", "max": {"link": 20}} for i in range(4)),
        {"round": 300, "agent": "a0", "max": {"link": "none"}},
    ]
    history, best = follow_grants(table, 40, start=300)
    assert history[:, 1:].min() >= 10
    assert history[-1] == pytest.approx(best, rel=0.01)


def test_the_price_can_be_worked_out_from_the_bits_alone():
    simulation = Lockstep(load_scenario(cases.coupled(6, 0.9, **BITS)))
    prices = Prices(PriceSearch() for _ in cases.RESOURCES)
    simulation.step()  # the first demands answer no price
    for _ in range(60):
        simulation.step()
        prices.follow([bit == "1" for bit in simulation.unit.totals.bits])
        assert simulation.unit.levels == prices.levels


@pytest.mark.parametrize("spell", [4, 8, 12, 16, 24, 60])
def test_the_end_of_a_short_spell_of_spare_capacity_starves_nobody(spell):
    table = weighted(1, 1, 1, 1, **BITS)
    for agent in table["agents"]:
        agent["max"] = {"link": 40}
    table["events"] = [
        {"round": 100, "capacity": {"link": 200}},
        {"round": 100 + spell, "capacity": {"link": 100}},
    ]
    history, _ = follow_grants(table, 60, start=100 + spell)
    assert history.sum(axis=1).min() > 85
