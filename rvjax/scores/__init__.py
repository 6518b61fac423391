"""Ways to estimate the score, for the `score_method` argument of `estimate` and `score`."""

from rvjax.scores._exact import Exact
from rvjax.scores._fisher import Fisher
from rvjax.scores._gibbs import Averaged, Plain

__all__ = ["Averaged", "Exact", "Fisher", "Plain"]
