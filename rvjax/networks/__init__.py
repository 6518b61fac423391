"""Reading and simulating networks, and checking how well a model fits one."""

from rvjax._core import doors as _doors
from rvjax._networks.network import Network
from rvjax._networks.reading.read import network
from rvjax.networks._goodness_of_fit import GoodnessOfFit, goodness_of_fit
from rvjax.networks._responses import ResponseFit
from rvjax.networks._simulation import simulate, tie_probabilities

__all__ = ["GoodnessOfFit", "Network", "ResponseFit", "goodness_of_fit", "network", "simulate", "tie_probabilities"]
_doors.guard(__name__)
