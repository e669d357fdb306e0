"""An actuator that is a function in the program which embeds the agent."""

import inspect
from collections.abc import Callable

from capbit_agent.actuators.governor import Values
from capbit_agent.actuators.settings import lowest_value, named_resources
from capbit_agent.profile import Profile
from capbit_common.errors import ConfigError
from capbit_common.units import Amount, UnitError

OnGrant = Callable[[dict[str, float]], object]


def lowest_grant(profile: Profile, on_grant: OnGrant) -> Values:
    """What `on_grant` gets before the site has answered. Raises ConfigError."""
    problems = []
    if not callable(on_grant) or inspect.iscoroutinefunction(on_grant):
        problems.append("on_grant: this is no plain function; give one that returns when done")
    low = {}
    for resource in named_resources(profile) or profile.min:
        try:
            low[resource] = lowest_value(profile, resource, _bare)
        except UnitError as error:
            problems.append(f"on_grant: it starts at min.{resource}, but {error}")
    if problems:
        raise ConfigError(*problems)
    return low


def _bare(amount: Amount) -> float:
    if amount.unit:
        raise UnitError(
            f'"{amount}" cannot be put in the site\'s unit before the site has answered; '
            "write it as a bare number in that unit"
        )
    return amount.value
