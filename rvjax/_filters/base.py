"""The role of a filter."""

import abc
from typing import Any, ClassVar

import jax

from rvjax._core.pytree import Array, Pytree
from rvjax._filters.particles import Generation
from rvjax._filters.series import Filterable


class Filter(Pytree, abc.ABC):
    """Estimates a series' likelihood. It is a pytree on the model: name any setting that is not an array in `static`.

    Each member is for one theta and one run, which `key` fixes. `count` is the number of particles.
    """

    kind: ClassVar[str] = "your own"  # for `Estimate.explain`

    @abc.abstractmethod
    def run(self, series: Filterable, theta: jax.Array, key: Array, count: int) -> Generation:
        """Every generation. The product of their mean weights must be an unbiased estimate of the likelihood."""

    @abc.abstractmethod
    def log_joint(self, series: Filterable, theta: jax.Array, key: Array, count: int, pathwise: bool) -> jax.Array:
        """A number whose gradient is that run's estimate of the score. See `LatentModel.log_joint`."""

    @abc.abstractmethod
    def draw_states(self, series: Filterable, theta: jax.Array, key: Array, run: Generation) -> Any:
        """The state at each row, on one path drawn from the run that this key made."""

    def row_weights(self, series: Filterable, theta: jax.Array, run: Generation) -> jax.Array:
        """The log weights (rows, particles), which show a row that is impossible."""
        return run.log_weights

    def needs_forward_mode(self, series: Filterable) -> bool:
        """Whether `log_joint` differentiates the run, where reverse mode would carry NaN back from dead particles."""
        return True
