"""Gives up a result's control variates when a check outside `reduce_variance` puts its scores in doubt."""

import dataclasses

import jax
import numpy as np

from rvjax._core.status import Status
from rvjax._result.estimate import Estimate

_OF_THE_CONTROLS = (Status.OVERFITTED | Status.INVALID_CONTROL).value


def to_plain(result: Estimate, trouble: int) -> Estimate:
    """With the plain means and their errors, and the bits of `trouble` as the reason. Unchanged if there are none."""
    if not trouble:
        return result
    details = {**result.details, "fell_back": np.int32(int(result.details["fell_back"]) | trouble)}
    if "degree" in details:
        details["degree"] = np.zeros_like(details["degree"])
    plain = dataclasses.replace(
        result,
        mean=result.plain_mean,
        mcse=result.plain_mcse,
        variance_reduction=jax.tree.map(np.ones_like, result.variance_reduction),
        controlled=result.values,
        phi=jax.tree.map(np.zeros_like, result.phi),
        details=details,
        status=np.int32(int(result.status) & ~_OF_THE_CONTROLS | trouble),
    )
    return jax.device_put(plain)
