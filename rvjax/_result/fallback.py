"""Gives up a result's control variates when a check outside `reduce_variance` puts its scores in doubt."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._core.provenance import doubts
from rvjax._core.pytree import Array, namespace
from rvjax._core.reports import ControlReport, ReductionReport, as_details, read
from rvjax._core.status import Status
from rvjax._result.estimate import Estimate

_OF_THE_CONTROLS = (Status.OVERFITTED | Status.INVALID_CONTROL).value


def to_plain(result: Estimate, trouble: Array | int) -> Estimate:
    """With the plain means and their errors if `trouble`, a status that may be traced, has any bit set."""
    xp = namespace(result, trouble)
    if xp is np and not trouble:
        return result
    bits = xp.asarray(trouble, np.int32)

    def choose(plain: Any, controlled: Any) -> Any:
        return jax.tree.map(lambda a, b: xp.where(bits > 0, a, b), plain, controlled)

    def constant(value: int, controlled: Any) -> Any:
        return choose(jax.tree.map(lambda leaf: xp.full_like(leaf, value), controlled), controlled)

    degree = constant(0, read(ControlReport, result.details).degree)
    plain = dataclasses.replace(
        result,
        mean=choose(result.plain_mean, result.mean),
        mcse=choose(result.plain_mcse, result.mcse),
        variance_reduction=constant(1, result.variance_reduction),
        controlled=choose(result.values, result.controlled),
        phi=constant(0, result.phi),
        details=result.details | as_details(ReductionReport(fell_back=doubts(result) | bits), ControlReport(degree)),
        status=choose(result.status & ~_OF_THE_CONTROLS, result.status) | bits,
    )
    return jax.device_put(plain)


def without_trouble(result: Estimate, bits: int) -> Estimate:
    """With those bits cleared from its status, and from its reasons for plain means."""
    details = result.details | as_details(ReductionReport(fell_back=doubts(result) & ~bits))
    return dataclasses.replace(result, status=result.status & ~bits, details=details)
