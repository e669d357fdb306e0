"""Limits in the order in which a person reads them: each under the one that it is within."""

from collections.abc import Iterator, Mapping, Sequence


def as_a_tree(within: Mapping[str, Sequence[str]]) -> list[tuple[str, int]]:
    """Each name with its depth. One that is within several stands under the first of them."""

    def under(outer: str | None, depth: int) -> Iterator[tuple[str, int]]:
        for name, outers in within.items():
            if next(iter(outers), None) == outer:
                yield name, depth
                yield from under(name, depth + 1)

    return list(under(None, 0))
