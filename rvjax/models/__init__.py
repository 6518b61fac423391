"""Models. Each has a flat parameter vector, named by `parameter_names`."""

from rvjax._core import doors as _doors
from rvjax.models._composite.hierarchical import Hierarchical
from rvjax.models._composite.program import NumPyro
from rvjax.models._custom_gibbs import GibbsRandomField, Unnormalised
from rvjax.models._ergm.ergm import ERGM
from rvjax.models._exponential import Exponential
from rvjax.models._items.ising_network import IsingNetwork
from rvjax.models._items.ordinal_network import OrdinalNetwork
from rvjax.models._latent.custom import LatentVariable
from rvjax.models._latent.random_effects import RandomEffectsLogistic
from rvjax.models._lattice.autologistic import Autologistic
from rvjax.models._lattice.ising import Ising
from rvjax.models._lattice.potts import Potts
from rvjax.models._sde.paths import simulate_sde
from rvjax.models._sde.sde import SDE
from rvjax.models._sde.sir import SIR
from rvjax.models._state_space.hidden_markov import HiddenMarkov
from rvjax.models._state_space.state_space import StateSpace
from rvjax.models._tractable import Tractable

__all__ = [
    "ERGM",
    "SDE",
    "SIR",
    "Autologistic",
    "Exponential",
    "GibbsRandomField",
    "HiddenMarkov",
    "Hierarchical",
    "Ising",
    "IsingNetwork",
    "OrdinalNetwork",
    "LatentVariable",
    "NumPyro",
    "Potts",
    "RandomEffectsLogistic",
    "StateSpace",
    "Tractable",
    "Unnormalised",
    "simulate_sde",
]
_doors.guard(__name__, _doors.BUILD_OUTSIDE, ("simulate", "simulate_statistics", "log_density"))
