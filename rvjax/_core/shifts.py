"""What a log-density's own error does to posterior means."""

from rvjax._core.pytree import Array, namespace

_LEAST_SHARE = 0.25  # of the plain estimate of the variance, since the one without noise may be negative


def variance_from_shifts(values: Array, shifts: Array, weights: Array | float = 1.0) -> Array:
    """For each column of `values`. All have a row for each draw, chain after chain, and weights have mean one.

    Each shift is an independent small change in the log-density, which moves a mean by its covariance with the values.
    A square would count the draws' noise in that covariance too, so the two halves' estimates are multiplied.
    """
    values, shifts = (rows - (weights * rows).mean(0) for rows in (values, shifts))
    middle, weighted = len(values) // 2, weights * shifts
    first, second = (2 * weighted[half].T @ values[half] / len(values) for half in (slice(middle), slice(middle, None)))
    return namespace(first).maximum((first * second).sum(0), _LEAST_SHARE * ((first + second) ** 2).sum(0) / 4)
