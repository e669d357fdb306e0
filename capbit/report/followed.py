"""The few agents that a report follows round by round."""

from collections.abc import Collection, Mapping, Sequence

SMALL_FLEET = 6
_PER_RESOURCE = 3


def choose_followed(uses: Mapping[str, Collection[int]], before: Sequence[str]) -> list[str]:
    """All of a small fleet, or some users of each resource. Those followed `before` stay."""
    followed = [name for name in before if name in uses]
    others = sorted(uses.keys() - followed)
    if len(uses) <= SMALL_FLEET:
        return followed + others
    for resource in sorted({j for used in uses.values() for j in used}):
        missing = _PER_RESOURCE - sum(resource in uses[name] for name in followed)
        users = [name for name in others if resource in uses[name] and name not in followed]
        if missing > 0:
            followed += users[:: max(len(users) // missing, 1)][:missing]
    return followed
