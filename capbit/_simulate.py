"""The simulator, for a program to call."""

from typing import Any

from capbit._embedded import File, as_source
from capbit.scenario.load import load_scenario
from capbit.simulation.result import summarise
from capbit.simulation.simulator import length_of, play
from capbit_common.errors import ConfigError


def simulate(
    scenario: File | None = None,
    *,
    policy: str | None = None,
    rounds: int | None = None,
    seed: int | None = None,
) -> dict[str, Any]:
    """Runs a scenario's file or table on virtual time; without one, the paper's 60 cameras.

    Returns what `capbit simulate --json` prints.
    """
    if rounds is not None and (not isinstance(rounds, int) or rounds < 1):
        raise ConfigError(f"rounds: {rounds!r} will not do; give a whole number from 1")
    keys = {"policy": policy, "seed": seed}
    source, overrides = (None, keys) if scenario is None else as_source(scenario, keys)
    loaded = load_scenario(source, overrides, {})
    return summarise(play(loaded, length_of(loaded, rounds)))
