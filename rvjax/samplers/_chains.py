"""The result of `sample`."""

import dataclasses

import jax
import numpy as np

from rvjax._core.messages import Findings, messages
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array
from rvjax._core.status import MAX_COLLAPSE_RATE, MAX_DENSITY_ROUNDING, Status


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
        details: The figures that the checks measured.
        context: Facts about the call, which decide what the warnings advise.
        notes: Warnings about the model and its data.
        approximation: None for exact draws. Otherwise its `lag_bias` is the bias to allow for in a mean, in sds.
    """

    draws: Array
    scores: Array | None
    acceptance_rate: Array
    status: Array
    parameter_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    details: dict[str, Array] = dataclasses.field(default_factory=dict)
    context: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    approximation: Approximation | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Trouble met while sampling. Convergence is judged by `reduce_variance`."""
        figures = {**self.details, "num_chains": self.draws.shape[0], "num_draws": self.draws.shape[1]}
        names = self.parameter_names
        return self.notes + messages(int(self.status), Findings(figures, self.context, names, names))


def from_records(kept: dict[str, np.ndarray], status: int, parameter_names: tuple[str, ...]) -> Chains:
    """From what the sampling loop keeps, each shaped (draws, chains, ...)."""
    details = {}
    if "collapsed" in kept:
        details["collapse_rate"] = kept["collapsed"].mean()
        status |= Status.COLLAPSED_PARTICLES * bool(details["collapse_rate"] > MAX_COLLAPSE_RATE)
    if "log_density" in kept:
        details["density_rounding"] = np.median(np.spacing(np.abs(kept["log_density"])))
        status |= Status.LOW_PRECISION * bool(details["density_rounding"] > MAX_DENSITY_ROUNDING)
    draws, scores = (kept[name].swapaxes(0, 1) if name in kept else None for name in ("draws", "scores"))
    return Chains(draws, scores, kept["rate"].mean(0), np.int32(status), parameter_names, details)
