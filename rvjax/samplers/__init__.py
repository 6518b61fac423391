"""Samplers, for the `sampler` argument of `estimate` and `sample`."""

from rvjax.samplers._exchange import Exchange
from rvjax.samplers._hamiltonian import Hamiltonian
from rvjax.samplers._langevin import Langevin
from rvjax.samplers._metropolis import Metropolis
from rvjax.samplers._pseudo_marginal import PseudoMarginal
from rvjax.samplers._selection.exact import Selection

__all__ = ["Exchange", "Hamiltonian", "Langevin", "Metropolis", "PseudoMarginal", "Selection"]
