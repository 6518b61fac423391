"""What is known of the run behind some draws. It travels with them into every result that reuses them."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._core.reports import ReductionReport, SamplerReport, as_details, read
from rvjax._core.status import Status, flag_if


class Approximation(NamedTuple):
    """Says that draws come from a sampler with no accept step. Their spread is then corrected by their scores."""

    lag_bias: Array  # what may remain in a parameter's mean, in posterior sds


class Provenance(NamedTuple):
    """The attributes of an `Estimate` or `Chains` that its warnings follow from."""

    status: Array | int = 0
    details: Mapping[str, Array] = {}
    notes: tuple[str, ...] = ()
    context: tuple[str, ...] = ()
    approximation: Approximation | None = None
    is_unconstrained: bool = False
    doubts: Array | int = 0  # the bits of the status that rule out control variates

    @classmethod
    def of_result(cls, result: Any) -> "Provenance":
        if np.ndim(result.status):
            raise ValueError("This holds a batch of results. Take one, with jax.tree.map(lambda x: x[0], result).")
        # Being a summary is a fact about a result's values, and not about its draws.
        context = tuple(word for word in result.context if word != "summary")
        is_unconstrained = getattr(result, "is_unconstrained", False)  # `Chains` never are
        words = (notes_of(result), context)
        return cls(result.status, result.details, *words, result.approximation, is_unconstrained, doubts(result))

    @classmethod
    def of_divergences(cls, count: Array, context: tuple[str, ...] = ()) -> "Provenance":
        """Such draws miss a part of the posterior, and control variates would shrink the error bar around that bias."""
        status = flag_if(count > 0, Status.DIVERGENT)
        report = SamplerReport(num_divergent=count.astype(np.int32))
        return cls(status, as_details(report), context=context, doubts=status)

    def without_trouble(self, bits: int) -> "Provenance":
        """With those bits cleared from its status, and from its reasons for plain means."""
        return self._replace(status=self.status & ~bits, doubts=self.doubts & ~bits)


def notes_of(result: Any) -> tuple[str, ...]:
    """Its own, and any that a traced model handed it."""
    carried = getattr(result, "carried_notes", None)  # `Chains` have none
    return tuple(dict.fromkeys(itertools.chain(result.notes, *(carried.distinct() if carried else ()))))


def doubts(result: Any) -> Array | int:
    """The trouble for which it gave up its control variates."""
    fell_back = read(ReductionReport, result.details).fell_back
    return 0 if fell_back is None else fell_back


def resample(rows: Array, weights: Array | None, count: int | None = None, offset: Array | float = 0.5) -> Array:
    """Rows of equal weight, in their order, from even steps through the cumulative weight. By default as many.

    With a uniform `offset` this is systematic resampling.
    """
    if weights is None and count is None:
        return rows
    xp = namespace(rows, weights, offset)
    total = xp.cumsum(np.ones(len(rows)) if weights is None else xp.asarray(weights, float))
    count = count or len(rows)
    # Searching from the left for points in (0, 1] never finds a row of no weight.
    return xp.asarray(rows)[xp.searchsorted(total / total[-1], (np.arange(1.0, count + 1) - offset) / count)]
