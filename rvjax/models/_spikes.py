"""Point masses at zero in a model's prior."""

from typing import NamedTuple, Self

import numpy as np

from rvjax._core.pytree import Array
from rvjax.priors import Beta, SpikeAndSlab


class Spikes(NamedTuple):
    """Sets of parameters, each of which is zero as a whole or follows the model's `prior`, which is then its slab."""

    places: Array  # (sets, members)
    log_slab: Array  # each set's log-density at zero
    # A set's prior odds are (a + pooling * others included) / (b + pooling * others left out).
    a: Array
    b: Array
    pooling: Array  # 1 where the rate has a beta prior, and 0 where it is fixed

    @classmethod
    def of(cls, prior: SpikeAndSlab, places: np.ndarray, columns: slice = slice(None)) -> Self:
        """The prior covers each row of `places`. Each of these columns is a set."""
        logs, rate = -np.log(np.broadcast_to(prior.scale, places.shape) * np.sqrt(2 * np.pi)), prior.inclusion
        odds = (rate.a, rate.b, 1) if isinstance(rate, Beta) else (rate, 1 - rate, 0)
        return cls(places.T[columns].astype(np.int32), logs.sum(0)[columns], *np.array(odds, float))


def prior_inclusion(spikes: tuple[Spikes, ...], size: int) -> np.ndarray:
    """For each parameter. It is 1 where there is no spike."""
    chances = np.ones(size, np.float32)
    for own in spikes:
        chances[np.asarray(own.places)] = own.a / (own.a + own.b)
    return chances
