"""A price goes over the wire as a *level*: a whole number, so that everyone reads it alike."""

#: The levels in one doubling of the price. One level is fine enough for nearly flat costs.
OCTAVE = 2**26
BOUND = 64 * OCTAVE


def price_at(level: float) -> float:
    return float(2.0 ** (level / OCTAVE))
