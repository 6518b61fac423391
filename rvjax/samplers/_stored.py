"""The classes that a saved plan may name, beside the samplers themselves."""

from rvjax.samplers._langevin.dynamics import Baoab
from rvjax.samplers._langevin.findings import Given
from rvjax.samplers._langevin.readaptation import Searching
from rvjax.samplers._proposal import Mixture
from rvjax.samplers._refitting import Refitting
from rvjax.samplers._warm_up import Readaptation, Sampling

PARTS_OF_PLANS = (Sampling, Refitting, Searching, Given, Baoab, Readaptation, Mixture)
