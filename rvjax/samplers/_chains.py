"""The result of `sample`."""

import dataclasses

import jax
import numpy as np

from rvjax._core.messages import Findings, messages
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array, namespace
from rvjax._core.reports import as_details
from rvjax._core.status import MAX_COLLAPSE_RATE, MAX_DENSITY_ROUNDING, Status, flag_if
from rvjax.samplers._warm_up import Records, Review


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


def from_records(records: Records, review: Review, names: tuple[str, ...], context: tuple[str, ...] = ()) -> Chains:
    """It adds to the review what the records of any sampler show."""
    status, report, score_report, approximation, modes = review
    xp = namespace(records)
    if "collapsed" in records:
        report = report._replace(collapse_rate=(rate := records["collapsed"].astype(float).mean()))
        status |= flag_if(rate > MAX_COLLAPSE_RATE, Status.COLLAPSED_PARTICLES)
    if "log_density" in records:
        report = report._replace(density_rounding=(gap := xp.median(xp.spacing(xp.abs(records["log_density"])))))
        status |= flag_if(gap > MAX_DENSITY_ROUNDING, Status.LOW_PRECISION)
    scores = records["scores"].swapaxes(0, 1) if "scores" in records else None
    arrays = (records["draws"].swapaxes(0, 1), scores, records["rate"].mean(0), xp.asarray(status, np.int32))
    details = as_details(report, modes, None if scores is None else score_report)
    return Chains(*arrays, names, details, context, approximation=approximation)
