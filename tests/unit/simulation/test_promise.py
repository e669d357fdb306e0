"""Total grants never exceed capacity, whatever the network does.

CAPBIT_FAULT_SEEDS sets how many seeds run, and CAPBIT_FAULT_SEED replays a single one.
"""

import os
from dataclasses import replace

import numpy as np
import pytest
from capbit.simulation.bad_network import BadNetwork

from benchmarks.cases import cameras
from capbit import simulate
from capbit.optimum.smooth import relative_error
from capbit.scenario.load import load_scenario
from capbit.simulation.hosts import AgentHost
from capbit.simulation.promise import PromiseBroken
from capbit_agent.machine import AgentMachine
from capbit_control.books.ledger import Ledger
from capbit_control.membership.recovery import Recovery
from capbit_control.pricing.steering import Steering
from capbit_control.site import Site
from tests.support.scenarios import chaos, weighted

FAULTY_ROUNDS = 100
SEEDS = range(int(os.environ.get("CAPBIT_FAULT_SEEDS", "300")))
if "CAPBIT_FAULT_SEED" in os.environ:
    SEEDS = [int(os.environ["CAPBIT_FAULT_SEED"])]


def under_faults(seed):
    simulation = BadNetwork(load_scenario(chaos(seed, FAULTY_ROUNDS)))
    simulation.run(FAULTY_ROUNDS)
    return simulation


def optimum_of_squares(needs, capacities):
    """For costs a·x², by bisection on the common marginal: far quicker than a general solver."""
    slopes = np.array([n.preference.gradient([1.0, 1.0]) for n in needs])
    lows, highs = np.array([n.low for n in needs]), np.array([n.high for n in needs])
    below, above = np.zeros(2), np.full(2, 1e4)
    for _ in range(40):
        marginal = (below + above) / 2
        shares = np.clip(marginal / slopes, lows, highs)
        fits = shares.sum(axis=0) <= capacities
        below, above = np.where(fits, marginal, below), np.where(fits, above, marginal)
    return shares


def has_converged(simulation):
    unit, hosts = simulation.world.units[0].machine, simulation.world.agents
    if unit is None or not all(host.machine and host.machine.in_session for host in hosts):
        return False
    # An agent whose goodbye was lost keeps its min reserved.
    gone = [
        m.seat for name, m in unit.members.by_name.items() if name not in simulation.script.present
    ]
    capacities = unit.capacities.nominal - unit.ledger.floor[gone].sum(axis=0)
    best = optimum_of_squares([host.machine.needs for host in hosts], capacities)
    grants = np.array([host.applied for host in hosts])
    if unit.site.policy == "price":
        return relative_error(grants, best).max() < 0.01
    return (grants.sum(axis=0) > 0.8 * best.sum(axis=0)).all()  # AIMD's averages need far longer


@pytest.mark.parametrize("seed", SEEDS)
def test_the_promise_holds_under_every_fault_and_the_site_converges_afterwards(seed):
    simulation = under_faults(seed)
    for rounds in range(FAULTY_ROUNDS + 20, FAULTY_ROUNDS + 400, 7):
        simulation.run(rounds)
        if has_converged(simulation):
            return
    pytest.fail(f"no convergence after the faults healed; CAPBIT_FAULT_SEED={seed} replays this")


def test_a_seed_replays_exactly():
    assert simulate(chaos(7, 60), rounds=90) == simulate(chaos(7, 60), rounds=90)


def after(monkeypatch, owner, name, spoil):
    """Lets `spoil(self, state_before)` undo part of what a method did."""
    method = getattr(owner, name)

    def spoiled(self, *arguments):
        before = vars(self).copy()
        result = method(self, *arguments)
        spoil(self, before)
        return result

    monkeypatch.setattr(owner, name, spoiled)


def reports_before_lowering(monkeypatch):
    def spoil(agent, before):
        if agent.in_session:
            agent.grant = tuple(map(max, agent.grant, before["grant"]))

    after(monkeypatch, AgentMachine, "on_signal", spoil)


def raises_on_a_set_bit(monkeypatch):
    on_signal = AgentMachine.on_signal
    monkeypatch.setattr(
        AgentMachine,
        "on_signal",
        lambda agent, signal, now: on_signal(agent, replace(signal, wait="00"), now),
    )


def raises_uncounted(monkeypatch):
    monkeypatch.setattr(AgentMachine, "_is_among", lambda *_: False)


def outlives_its_lease(monkeypatch):
    draw_up = Steering._draw_up
    monkeypatch.setattr(Steering, "_draw_up", lambda *args: replace(draw_up(*args), lease_s=20.0))


def gives_up_on_a_lease_early(monkeypatch):
    monkeypatch.setattr(Site, "margin_s", property(lambda site: -site.lease_s / 2))


def forgets_the_silent(monkeypatch):
    def spoil(ledger, _before):
        ledger.demand[~ledger.counted] = ledger.grant[~ledger.counted] = 0

    after(monkeypatch, Ledger, "enter", spoil)


def frees_the_min_of_the_expired(monkeypatch):
    def spoil(ledger, _before):
        for column in (ledger.floor, ledger.demand, ledger.grant):
            column[~ledger.in_session] = 0

    after(monkeypatch, Ledger, "close", spoil)


def takes_its_min_before_there_is_room(monkeypatch):
    def spoil(agent, _before):
        agent.grant = tuple(map(max, agent.grant, agent.needs.low))

    after(monkeypatch, AgentMachine, "_on_welcome", spoil)


def does_not_wait_after_a_restart(monkeypatch):
    after(
        monkeypatch, Recovery, "_begin", lambda recovery, _: setattr(recovery, "under_way", False)
    )


def hands_on_before_the_actuator_lets_go(monkeypatch):
    monkeypatch.setattr(AgentHost, "held", lambda _host, _needs, grant: grant)


@pytest.mark.parametrize(
    "break_a_rule",
    [
        reports_before_lowering,
        raises_on_a_set_bit,
        raises_uncounted,
        outlives_its_lease,
        gives_up_on_a_lease_early,
        forgets_the_silent,
        frees_the_min_of_the_expired,
        takes_its_min_before_there_is_room,
        does_not_wait_after_a_restart,
        hands_on_before_the_actuator_lets_go,
    ],
)
def test_the_check_trips_without_any_one_rule(break_a_rule, monkeypatch):
    break_a_rule(monkeypatch)
    with pytest.raises(PromiseBroken, match=r"seed \d+ replays this"):
        for seed in range(300):
            under_faults(seed)


@pytest.mark.parametrize("policy", ["aimd", "daimd", "price"])
def test_with_a_fifth_of_all_messages_lost_most_of_the_capacity_is_still_granted(policy):
    result = simulate(cameras(20, policy=policy, faults={"loss": 0.2}), rounds=600)
    for resource in result["resources"].values():
        assert resource["mean_granted"] >= 0.7 * resource["capacity"]
        assert resource["peak_granted"] <= resource["capacity"]


def lossy_site(seed, **keys):
    table = weighted(1, 2, 3, policy="price", lease=2, seed=seed, **keys)
    table["agents"][0]["min"] = {"link": 10}
    simulation = BadNetwork(load_scenario({**table, "faults": {"loss": 0.1, "delay": 0.05}}))
    simulation.run(60)
    return simulation


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("roster", ["none", "a copy"])
def test_a_second_control_unit_stops_and_the_first_goes_on(seed, roster):
    simulation = lossy_site(seed)
    first = simulation.world.units[0]
    second = simulation.world.add_unit(first.machine.roster() if roster == "a copy" else None)
    status = simulation.run(260).status
    assert second.machine is None
    assert status.epoch == first.machine.epoch
    assert sum(agent.grant[0] for agent in status.agents) > 50


@pytest.mark.parametrize("seed", range(10))
def test_a_second_agent_with_a_name_in_use_gets_nothing_even_when_the_first_is_cut_off(seed):
    simulation = lossy_site(seed)
    world = simulation.world
    first, second = world.agents[0], world.add_agent("a0")
    simulation.run(120)
    assert second.machine.notice.reason == "duplicate"
    first.mute_until = world.network.now + 1000
    simulation.run(220)
    assert (first.applied, second.applied) == ((10.0,), (0.0,))
