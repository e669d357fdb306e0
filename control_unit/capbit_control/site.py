"""A site's settings, checked and converted: every amount is in its resource's unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from capbit_common.limits import MAX_AMOUNT
from capbit_common.messages import Objective, PolicyName


@dataclass(frozen=True)
class Meter:
    """An MQTT topic that carries a resource's measured total."""

    topic: str
    #: Keys that lead to the number in a JSON payload; empty for a bare number.
    path: tuple[str, ...] = ()
    #: Resource units for 1 on the meter, or for a counter, for a growth of 1 a second.
    scale: float = 1.0
    counter: bool = False
    stale_s: float = 30.0
    #: The capacity while the meter is stale.
    fallback: float = 0.0
    #: False for a meter that sees only the load that no agent manages.
    includes_agents: bool = True


@dataclass(frozen=True)
class Resource:
    name: str
    capacity: float
    #: Such as "10 GB" or "A"; empty for bare numbers.
    unit: str = ""
    #: The paper's α, β and Γ. The control unit tunes those that are None.
    alpha: float | None = None
    beta: float | None = None
    normalization: float | None = None
    #: The paper's γ, in (0, 1].
    threshold: float = 1.0
    #: The most that any one agent may demand.
    cap: float | None = None
    meter: Meter | None = None


@dataclass(frozen=True)
class Site:
    name: str
    resources: tuple[Resource, ...]
    policy: PolicyName = "aimd"
    objective: Objective = "cost"
    #: The least length of a round. At most a quarter of the lease, which rounds must renew.
    round_s: float = 0.1
    lease_s: float = 10.0
    #: See `patience_s`. At most a quarter of the lease.
    deadline_s: float | None = None
    #: The rounds over which `aimd` and `daimd` average; None is the paper's whole run.
    window: int | None = None
    #: Bits come from meters, which every resource must then have, and agents report nothing.
    meter_only: bool = False
    #: By agent, then by resource. These take the place of the resource's `cap`.
    caps: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @property
    def patience_s(self) -> float:
        """How long a round waits in silence for a missing report."""
        return self.deadline_s or min(max(5 * self.round_s, 0.25), self.lease_s / 10)

    @property
    def margin_s(self) -> float:
        """How long past a lease the control unit waits, for clocks that run at other speeds."""
        return self.lease_s / 5


def cap_of(
    site: Site, agent: str, live: Mapping[str, float | None] | None = None
) -> tuple[float, ...] | None:
    """The most that an agent may demand of each resource, or None if nothing caps it."""
    own = {**site.caps.get(agent, {}), **(live or {})}
    caps = [own.get(resource.name, resource.cap) for resource in site.resources]
    if all(cap is None for cap in caps):
        return None
    return tuple(MAX_AMOUNT if cap is None else cap for cap in caps)
