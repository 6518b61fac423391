"""Reading networks, and checking how well a model fits one."""

from rvjax.models._network.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from rvjax.models._network.network import Network
from rvjax.models._network.readers import network

__all__ = ["GoodnessOfFit", "Network", "goodness_of_fit", "network"]
