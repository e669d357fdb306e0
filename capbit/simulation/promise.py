"""The judge of a faulty simulation, which looks only at what devices really let through."""

import math
from collections.abc import Sequence

from capbit_common.errors import CapbitError
from capbit_control.site import Site

#: A lowered capacity may take this many leases to reach agents behind faults: one for the
#: partition, and more if the control unit restarts meanwhile.
_LEASES_TO_SHED = 3
_ROUNDING = 1e-9


class PromiseBroken(CapbitError):
    """The grants exceeded a capacity. That is a bug in capbit."""


class Promise:
    def __init__(self, site: Site, seed: int) -> None:
        self.totals = [0.0] * len(site.resources)
        self.peaks = self.totals.copy()
        self._site = site
        self._seed = seed
        self._capacities = [resource.capacity for resource in site.resources]
        self._lowered = [(0.0, -math.inf)] * len(site.resources)
        #: The `min`s that were admitted. A lowered capacity cannot take those back.
        self._floors = self.totals.copy()

    def set_capacities(
        self, capacities: Sequence[float], floors: Sequence[float], time: float
    ) -> None:
        for j, (new, old) in enumerate(zip(capacities, self._capacities)):
            if new < old:
                grace_s = _LEASES_TO_SHED * (self._site.lease_s + self._site.margin_s)
                self._lowered[j] = (self._limit(j, time), time + grace_s)
                self._floors[j] = floors[j]
        self._capacities = list(capacities)

    def move(self, before: Sequence[float], after: Sequence[float]) -> None:
        """One device has changed what it lets through."""
        for j, (old, new) in enumerate(zip(before, after)):
            self.totals[j] += new - old
            self.peaks[j] = max(self.peaks[j], self.totals[j])

    def check(self, time: float) -> None:
        for j, (total, capacity) in enumerate(zip(self.totals, self._capacities)):
            if total > capacity and total > self._limit(j, time) * (1 + _ROUNDING):
                raise PromiseBroken(
                    f"{total:g} of {self._site.resources[j].name} was in use at {time:.3f} s, "
                    f"over its capacity of {capacity:g}; seed {self._seed} replays this"
                )

    def _limit(self, j: int, time: float) -> float:
        before, until = self._lowered[j]
        return max(self._capacities[j], self._floors[j], before if time < until else 0.0)
