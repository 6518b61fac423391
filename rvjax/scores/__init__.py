"""Ways to estimate the score, for the `score_method` argument of `estimate` and `score`."""

from rvjax._core import doors as _doors
from rvjax.scores._exact import Exact
from rvjax.scores._fisher import Fisher
from rvjax.scores._gibbs import Averaged, Plain
from rvjax.scores._persistent import Persistent

__all__ = ["Averaged", "Exact", "Fisher", "Persistent", "Plain"]
_doors.guard(__name__, methods=())
