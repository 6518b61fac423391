"""The prior of an item network, from those of its parts."""

from typing import Any, NamedTuple

import numpy as np

from rvjax.models._items.layout import Layout
from rvjax.models._spikes import Spikes
from rvjax.priors import Joined, Normal, Prior, SpikeAndSlab, as_prior

_THRESHOLD_SD, _COUPLING_SD = 5, 2


def _threshold_sds(layout: Layout) -> np.ndarray:
    """Scores start at 0, so a threshold must offset its score times the couplings' pull of the other items.

    An ordinal network's sds add what that pull can be under the couplings' default prior, at the scales' midpoints.
    """
    if layout.labels is None:
        return np.full(layout.num_thresholds, _THRESHOLD_SD)
    (owners, scores), squares = layout.categories(), (layout.tops() / 2) ** 2
    return scores * np.sqrt(_THRESHOLD_SD**2 + _COUPLING_SD**2 * (squares.sum() - squares)[owners])


def _difference_sds(layout: Layout) -> np.ndarray:
    """A Bayes factor needs differences of a plausible size, which for a coupling falls as the scales lengthen."""
    tops, (first, second) = layout.tops(), layout.pairs()
    return np.append(np.ones(layout.num_thresholds), (tops[first] * tops[second]) ** -0.5)


class Priors(NamedTuple):
    """As the user gave them."""

    prior: Any
    edge_prior: Any
    difference_prior: Any

    def joined(self, layout: Layout) -> tuple[Any, tuple[Spikes, ...]]:
        """With each slab in place of its spike-and-slab, and the spikes."""
        cut, size, count = layout.num_thresholds, layout.size, len(layout.groups)
        if self.difference_prior is not None and count == 1:
            raise ValueError("difference_prior is for the differences between groups. Pass groups= too.")
        blocks = np.arange(size * count).reshape(count, size)
        sds = np.append(_threshold_sds(layout), [_COUPLING_SD] * (size - cut))
        own = blocks[0, : size if self.edge_prior is None else cut]
        prior = Normal(0, sds[own]) if self.prior is None else self.prior
        if self.edge_prior is None and count == 1:
            return prior, ()

        parts = [(_fitting("prior", prior, len(own), "parameters" if len(own) == size else "thresholds"), own)]
        spikes = []
        if (edges := self.edge_prior) is not None:
            slab = _fitting("edge_prior", _smooth(edges), size - cut, "couplings")
            parts.append((slab, blocks[0, cut:]))
            if isinstance(edges, SpikeAndSlab):
                spikes.append(Spikes.of(edges, blocks[:1, cut:]))
        if count > 1:
            given = SpikeAndSlab(_difference_sds(layout)) if self.difference_prior is None else self.difference_prior
            slab = _fitting("difference_prior", _smooth(given), size, "steps and couplings")
            parts += [(slab, block) for block in blocks[1:]]
            if isinstance(given, SpikeAndSlab):
                # Apart, so that a learned rate of differences in the steps says nothing of the edges.
                spikes += [Spikes.of(given, blocks[1:], columns) for columns in (slice(cut), slice(cut, None))]
        whole = Joined(*zip(*parts, strict=True))
        if spikes and any(np.isfinite(side).any() for side in whole.box() if isinstance(side, np.ndarray)):
            raise ValueError("With a SpikeAndSlab, the other priors must have no bounds. Use a Normal for them.")
        return whole, tuple(spikes)


def _smooth(prior: Any) -> Any:
    return Normal(0, prior.scale) if isinstance(prior, SpikeAndSlab) else prior


def _fitting(name: str, given: Any, size: int, covered: str) -> Prior:
    if not (prior := as_prior(given)).fits(size):
        raise ValueError(f"{name} covers {size} {covered} here. Give each of its arguments one value, or {size}.")
    return prior
