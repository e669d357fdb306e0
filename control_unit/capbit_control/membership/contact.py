"""A control unit hears its own messages back, and so knows whether silence means anything."""

import math

from capbit_control.site import Site


class Contact:
    def __init__(self, site: Site) -> None:
        self._gap_s = site.takeover_s
        self._since = self._echoed_at = -math.inf

    def on_echo(self, sent_at: float, now: float) -> None:
        if sent_at > self._echoed_at and now - sent_at < self._gap_s:
            if now - self._echoed_at > self._gap_s:
                self._since = sent_at
            self._echoed_at = sent_at

    def since(self, now: float) -> float:
        """From when on it has been in touch with the broker; infinity if it is not now."""
        return self._since if now - self._echoed_at <= self._gap_s else math.inf
