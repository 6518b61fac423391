"""The result of `sample`."""

import dataclasses

import jax
import numpy as np

from rvjax._core.pytree import Array
from rvjax._core.status import Status, messages


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """What `sample` returns.

    Attributes:
        draws: Shaped (chains, draws, parameters).
        scores: Shaped like `draws` when the sampler gives valid scores at no extra cost, else None.
        acceptance_rate: For each chain.
        status: Trouble as bits; see `warnings`.
        parameter_names: The model's.
    """

    draws: Array
    scores: Array | None
    acceptance_rate: Array
    status: Array
    parameter_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def warnings(self) -> tuple[str, ...]:
        """Trouble met while sampling. Convergence is judged by `reduce_variance`."""
        return messages(int(self.status))


def from_records(kept: dict[str, np.ndarray], status: int, parameter_names: tuple[str, ...]) -> Chains:
    """From what the sampling loop keeps, each shaped (draws, chains, ...)."""
    if "collapsed" in kept and kept["collapsed"].mean() > 0.2:
        status |= Status.COLLAPSED_PARTICLES
    if "log_density" in kept and np.median(np.spacing(np.abs(kept["log_density"]))) > 0.1:
        status |= Status.LOW_PRECISION
    scores = kept["scores"].swapaxes(0, 1) if "scores" in kept else None
    return Chains(kept["draws"].swapaxes(0, 1), scores, kept["rate"].mean(0), np.int32(status), parameter_names)
