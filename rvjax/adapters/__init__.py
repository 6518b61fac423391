"""From other samplers' output to an `Estimate`, in one call."""

from rvjax._core import doors as _doors
from rvjax.adapters._blackjax import from_blackjax
from rvjax.adapters._numpyro import from_numpyro
from rvjax.adapters._pymc import from_pymc
from rvjax.adapters._stan import from_stan
from rvjax.models._composite.program import observe

__all__ = ["from_blackjax", "from_numpyro", "from_pymc", "from_stan", "observe"]
_doors.guard(__name__)
