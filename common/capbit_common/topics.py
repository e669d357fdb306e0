"""Every topic of a site, defined once."""

import re

from capbit_common.limits import MAX_NAME_LENGTH

_NAME = re.compile(rf"\w[\w.\- ]{{0,{MAX_NAME_LENGTH - 1}}}(?<! )")


def is_name(text: str) -> bool:
    """Whether `text` can name a site or an agent: one topic level, and one MQTT user."""
    return _NAME.fullmatch(text) is not None


class Topics:
    """Pass "+" for a name to get the filter that matches them all."""

    def __init__(self, site: str) -> None:
        self.prefix = f"capbit/{site}/"
        # From the control unit to every agent.
        self.signal = self.prefix + "signal"
        self.terms = self.prefix + "terms"
        # Between control units.
        self.claim = self.prefix + "claim"
        # From operators to the control unit.
        self.query = self.prefix + "query"
        self.command = self.prefix + "set"
        # From the control unit to operators.
        self.status = self.prefix + "status"
        self.totals = self.prefix + "totals"
        self.outcome = self.prefix + "outcome"

    def capacity(self, resource: str) -> str:
        return f"{self.prefix}capacity/{resource}"

    def report(self, agent: str) -> str:
        return f"{self.prefix}report/{agent}"

    def request(self, agent: str) -> str:
        return f"{self.prefix}request/{agent}"

    def reply(self, agent: str) -> str:
        return f"{self.prefix}reply/{agent}"

    def change(self, agent: str) -> str:
        return f"{self.prefix}change/{agent}"
