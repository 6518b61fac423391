"""Adds to a result what is known of the run that it came from."""

import dataclasses

import jax
import numpy as np

from rvjax._core.pytree import Array
from rvjax._core.status import Status, flag_if
from rvjax._result.estimate import Estimate


def with_run_flags(
    result: Estimate,
    context: tuple[str, ...],
    num_divergent: Array | None,
    *,
    unadjusted: bool = False,
    low_precision: bool = False,
) -> Estimate:
    """`num_divergent` is None for a run that does not record divergences. It may be traced."""
    details = result.details
    status = result.status | flag_if(unadjusted, Status.UNADJUSTED) | flag_if(low_precision, Status.LOW_PRECISION)
    if num_divergent is not None:
        status = status | flag_if(num_divergent > 0, Status.DIVERGENT)
        details = {**details, "num_divergent": num_divergent.astype(np.int32)}
    return dataclasses.replace(result, status=status, details=jax.device_put(details), context=result.context + context)
