"""Judges whether the chains passed between the modes often enough to weigh them."""

import numpy as np

from rvjax._core.gaussians import Gaussians
from rvjax._core.reports import ModeReport
from rvjax._core.status import MAX_MODE_ERROR, Status

_ENOUGH_ENTRIES = 30  # from which the draws' own autocorrelation shows the error of a weight
_UNSEEN = 0.5  # in sds: what modes that were never found may do to a mean


class Crossings:
    """`modes` are in the parameters' own space, with the weights that warm-up expects."""

    def __init__(self, modes: Gaussians, has_all: bool) -> None:
        self._modes = modes
        self._has_all = has_all
        self._visits, self._entries = np.zeros((2, len(modes.weights)))

    def add(self, draws: np.ndarray) -> tuple[int, ModeReport]:
        """For the run so far, after a batch shaped (draws, chains, parameters)."""
        modes, count = self._modes, len(self._modes.weights)
        labels = modes.nearest(np.concatenate(draws)).reshape(draws.shape[:2])
        self._visits += np.bincount(labels.ravel(), minlength=count)
        self._entries += np.bincount(labels[1:][labels[1:] != labels[:-1]], minlength=count)
        shares = self._visits / self._visits.sum()
        offsets = modes.means - shares @ modes.means
        spread = np.sqrt(shares @ (offsets**2 + (modes.scales**2).sum(2)))
        # The weight of a mode that was seldom entered is known only to about itself.
        doubts = np.maximum(modes.weights, shares) / np.sqrt(1 + self._entries) * (self._entries < _ENOUGH_ENTRIES)
        error = max(np.linalg.norm(doubts[:, None] * offsets / spread, axis=0).max(), _UNSEEN * (not self._has_all))
        report = ModeReport(
            num_modes=np.int32(count),
            mode_centres=modes.means.astype(draws.dtype),
            mode_scales=modes.scales.astype(draws.dtype),
            mode_error=draws.dtype.type(error),
            num_crossings=np.int32(self._entries.sum()),
            misses_modes=np.bool_(not self._has_all),
        )
        return Status.UNWEIGHED_MODES * bool(error > MAX_MODE_ERROR), report
