"""Adds to a result what is known of the run that it came from."""

import jax
import numpy as np

from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array
from rvjax._core.reports import SamplerReport, as_details
from rvjax._core.status import Status, flag_if
from rvjax._result.estimate import Estimate
from rvjax._result.inheritance import with_trouble_of


def with_run_flags(
    result: Estimate,
    context: tuple[str, ...],
    num_divergent: Array | None,
    *,
    unconstrained: bool = False,
    unadjusted: bool = False,
    rounded_share: float | None = None,
) -> Estimate:
    """`num_divergent` is None for a run that does not record divergences. It may be traced.

    `rounded_share` is the share of draws that rounding erased, or 0 if those are too few to matter.
    """
    run = Provenance() if num_divergent is None else Provenance.of_divergences(num_divergent)
    doubts = run.status | flag_if(bool(rounded_share), Status.LOW_PRECISION)
    rounding = SamplerReport(rounded_share=None if rounded_share is None else np.asarray(rounded_share, np.float32))
    status = doubts | flag_if(unadjusted, Status.UNADJUSTED)
    details = {**run.details, **as_details(rounding)}
    source = Provenance(status, details, context=context, is_unconstrained=unconstrained, doubts=doubts)
    return jax.device_put(with_trouble_of(source, result))
