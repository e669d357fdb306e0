"""What to say about a name that is not among the valid ones."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_LISTED = 24


def nearest(name: str, candidates: Iterable[str]) -> str:
    """The fix, to follow a semicolon: 'did you mean "beta"?', or else the names to choose from."""
    names = list(candidates)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    if close := get_close_matches(name[:100].casefold(), by_folded, n=1):
        return f'did you mean "{by_folded[close[0]]}"?'
    if not names:
        return "there is none to choose from"
    return f"use one of {', '.join(names[:_MOST_LISTED])}{', …' if names[_MOST_LISTED:] else ''}"
