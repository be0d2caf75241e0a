"""How well two unrelated images can seem to match, if one looks long enough."""

import math

# The share of unrelated pairs that may pass a test, if their details were Gaussian.
_FALSE_ALARMS = 0.01


def chi_square_bound(freedom: int, *, trials: float) -> float:
    """What the largest of so many chi-squares seldom exceeds: ``k + 2 sqrt(k x) + 2 x``, whose tail is under e^-x."""
    exponent = math.log(trials / _FALSE_ALARMS)
    return freedom + 2 * math.sqrt(freedom * exponent) + 2 * exponent


def chi_square_median(freedom: int) -> float:
    """Wilson and Hilferty's approximation."""
    return freedom * (1 - 2 / (9 * freedom)) ** 3
