"""Released members of public classes that the package does not call, or whose work a higher layer does.

They are attached here, at the top, so that no class imports upwards.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core import doors
from rvjax._inference.kernel import make_kernel
from rvjax._result.estimate import Estimate
from rvjax._storage import formats
from rvjax.models._base import Model, guess_inside
from rvjax.samplers import Langevin
from rvjax.samplers._base import Kernel, Sampler
from rvjax.samplers._chains import Chains
from rvjax.samplers._windows import Adaptive

formats.open_old_pickles(Estimate, Chains)


def attach_to(owner: type) -> Callable[[type], type]:
    """Gives `owner` the methods and properties of the class that it decorates."""

    def attach(members: type) -> type:
        for name, member in vars(members).items():
            if callable(member) or isinstance(member, property):
                setattr(owner, name, member)
        return members

    return attach


@attach_to(Model)
class _Model:
    def former(self: Any) -> Model:
        """The model as checkpoints of format 1 knew it, without the faster paths that it has gained since."""
        return formats.former(self)

    def guess_inside(self: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its `init`, moved inside the bounds where it is not, and how far from there the prior allows."""
        return guess_inside(self)


@attach_to(Sampler)
class _Sampler:
    def kernel(self: Any, key: jax.Array, model: Model, *, covariance: Any = None) -> Kernel:
        """A fixed kernel for `model`, for one chain (d,) or many at once (chains, d).

        It is a random walk, except for `Langevin`, which first runs its whole warm-up.

        Args:
            key: For the pilot run that sets what the sampler left open, such as `num_sweeps`.
            model: The model.
            covariance: Of the proposal, as a matrix, a vector of variances or one variance.
                By default it is scaled from a cheap approximation to the posterior.
        """
        return make_kernel(self, key, model, covariance)


for _name in ("target_acceptance", "tune"):  # which its own warm-up has no use for
    setattr(Langevin, _name, vars(Adaptive)[_name])
doors.guard("rvjax.samplers", methods=("kernel",))
