"""When the answers to a price are good enough for devices to be set to them.

A change sets a device twice at most: once when the answers are near, and once when the search
has settled. A site that never sits still is served too, since "near" widens as trials go on.
"""

import math

_NEAR = 0.002
_PATIENT_TRIALS = 4
#: An overload cannot wait for a third round, so answers this near will do.
_NEAR_IN_A_CUT = 0.05


class Trials:
    def __init__(self) -> None:
        self._trials = 0
        #: The miss of the answers that were last taken, until the search settles.
        self._taken_at: float | None = None

    def are_over(self, miss: float, *, settled: bool, cut: bool) -> bool:
        """Whether agents are to take what they asked for in this round."""
        overdue = max(self._trials - _PATIENT_TRIALS, 0)
        near = max(math.ldexp(_NEAR, min(overdue, 64)), _NEAR_IN_A_CUT * cut)
        if self._taken_at is not None and miss > max(self._taken_at, _NEAR):
            self._taken_at = None  # the site has changed again
        polishing = self._taken_at is not None and not (overdue or cut)
        if settled or (miss <= near and not polishing):
            self._trials, self._taken_at = 0, None if settled else miss
            return True
        self._trials += 1
        return False
