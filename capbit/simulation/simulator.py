"""The shipped state machines on virtual time."""

from capbit.scenario.load import Faults, Scenario
from capbit.simulation.bad_network import BadNetwork
from capbit.simulation.lockstep import Lockstep
from capbit_common.errors import ConfigError


def simulation_of(scenario: Scenario) -> Lockstep | BadNetwork:
    require_no_meters(scenario)
    return Lockstep(scenario) if scenario.faults == Faults() else BadNetwork(scenario)


def require_no_meters(scenario: Scenario) -> None:
    if metered := [resource.name for resource in scenario.site.resources if resource.meter]:
        raise ConfigError(
            f"resources.{metered[0]}.meter: a scenario has no meters to read; take it out and "
            "change the capacity with [[events]], or run the site with `capbit control`"
        )


def default_rounds(scenario: Scenario) -> int:
    """Long enough for the policy to settle after the last event."""
    settling = 200 if scenario.site.policy == "price" and scenario.faults == Faults() else 30_000
    return max([settling, *(event.round + 200 for event in scenario.events)])
