"""Models. Each has a flat parameter vector, named by `parameter_names`."""

from rvjax.models._custom_gibbs import GibbsRandomField
from rvjax.models._exponential import Exponential
from rvjax.models._lattice.ising import Ising
from rvjax.models._network.ergm import ERGM

__all__ = ["ERGM", "Exponential", "GibbsRandomField", "Ising"]
