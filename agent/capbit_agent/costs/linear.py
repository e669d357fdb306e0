"""The little linear algebra that an agent needs, since it does not load numpy."""

import math
from collections.abc import Sequence

Matrix = Sequence[Sequence[float]]


def cholesky(matrix: Matrix, ridge: float) -> list[list[float]] | None:
    """The lower factor with the diagonal raised by the part `ridge`; None unless positive."""
    factor: list[list[float]] = []
    for i, entries in enumerate(matrix):
        row: list[float] = []
        for k, above in enumerate(factor):
            row.append((entries[k] - sum(a * b for a, b in zip(row, above))) / above[k])
        pivot = entries[i] * (1 + ridge) - sum(a * a for a in row)
        if not 0 < pivot < math.inf:
            return None
        factor.append([*row, math.sqrt(pivot)])
    return factor


def solve(factor: Matrix, right: Sequence[float]) -> list[float]:
    """Solves a system, given its Cholesky factor."""
    x: list[float] = []
    for row, entry in zip(factor, right):
        x.append((entry - sum(a * b for a, b in zip(row, x))) / row[-1])
    for i in reversed(range(len(x))):
        x[i] /= factor[i][i]
        for k in range(i):
            x[k] -= factor[i][k] * x[i]
    return x
