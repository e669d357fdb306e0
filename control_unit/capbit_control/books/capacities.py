"""Each resource's capacity: as configured, as set live, and less what its meter finds."""

import math

from capbit_control.books.meters import Gauge
from capbit_control.membership.roster import LiveCapacity, Roster
from capbit_control.site import Site


class Capacities:
    def __init__(self, site: Site, roster: Roster | None) -> None:
        self._resources = site.resources
        self._meter_only = site.meter_only
        #: Before any meter is taken into account.
        self.nominal = [resource.capacity for resource in site.resources]
        self.gauges = {j: Gauge(r.meter) for j, r in enumerate(site.resources) if r.meter}
        for j, resource in enumerate(site.resources):
            if roster is not None and (live := roster.capacities.get(resource.name)):
                configured = roster.convert(live.configured, resource.name, site)
                if configured is not None and math.isclose(configured, resource.capacity):
                    self.nominal[j] = roster.convert(live.capacity, resource.name, site) or 0.0

    def available(self, now: float) -> list[float]:
        capacities = self.nominal.copy()
        if not self._meter_only:
            for j, gauge in self.gauges.items():
                capacities[j] = gauge.left_of(capacities[j], now)
        return capacities

    def limits(self, capacities: list[float]) -> list[float]:
        """The totals above which the bits are set."""
        return [r.threshold * capacity for r, capacity in zip(self._resources, capacities)]

    def changed_live(self) -> dict[str, LiveCapacity]:
        return {
            resource.name: LiveCapacity(capacity=capacity, configured=resource.capacity)
            for resource, capacity in zip(self._resources, self.nominal)
            if capacity != resource.capacity
        }
