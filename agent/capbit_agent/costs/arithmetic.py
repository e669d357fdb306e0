"""Float operations that give inf or NaN where Python's would raise or turn complex."""

import math
import operator
from collections.abc import Callable
from math import inf, nan


def divide(a: float, b: float) -> float:
    return a / b if b else a * inf


def power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return -inf if base < 0 and exponent % 2 == 1 else inf
    except ValueError:
        return inf if base == 0 else nan


def _exp(a: float, _: float) -> float:
    try:
        return math.exp(a)
    except OverflowError:
        return inf


def _log(a: float, _: float) -> float:
    if a > 0:
        return math.log(a)
    return -inf if a == 0 else nan


#: All take two operands, so that one tight loop can run them.
OPERATIONS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": divide,
    "^": power,
    "exp": _exp,
    "log": _log,
}
