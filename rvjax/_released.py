"""Released members of public classes that the package does not call, or whose work a higher layer does.

They are attached here, at the top, so that no class imports upwards.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core import doors
from rvjax._filters.choice import read_choice, write_choice
from rvjax._inference.kernel import make_kernel
from rvjax._planning.filters import audit_guide, choose_filter, filter_in_words
from rvjax._planning.grids import Discretisation, open_grid
from rvjax._planning.routes import choose_route
from rvjax._result.estimate import Estimate
from rvjax._storage import formats
from rvjax.models._base import Model, guess_inside
from rvjax.models._filtered import FilteredModel, as_built, filter_choice
from rvjax.models._items import enumeration, ising_network, packed
from rvjax.models._state_space.state_space import StateSpace
from rvjax.samplers import Langevin
from rvjax.samplers._base import Kernel, Sampler
from rvjax.samplers._chains import Chains
from rvjax.samplers._windows import Adaptive

formats.open_old_pickles(Estimate, Chains)
for _module in (enumeration, ising_network, packed):  # as released pickles name them
    sys.modules[_module.__name__.replace("._items.", "._ising_network.")] = _module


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

    def tuned(self: Any) -> Model:
        """With the filter that a pilot run chooses, which a model passed to `jit` would otherwise go without."""
        return self.tuned_by(choose_filter) if isinstance(self, FilteredModel) else self

    def untuned(self: Any) -> Model:
        """As it was built."""
        return as_built(self)

    def choices(self: Any) -> dict[str, Any] | None:
        """Those of a tuned model, as JSON."""
        return write_choice(filter_choice(self))

    def with_choices(self: Any, choices: dict[str, Any] | None) -> Model:
        """Tuned as another model's `choices` say."""
        return self.with_choice(read_choice(choices)) if isinstance(self, FilteredModel) else self

    def choices_in_words(self: Any) -> tuple[str, ...]:
        """As `Estimate.explain` gives them."""
        return filter_in_words(self)

    def discretisation(self: Any) -> Discretisation | None:
        """The grid of an SDE with bridges, if its user left it open."""
        return open_grid(self)


@attach_to(FilteredModel)
class _FilteredModel:
    def notes_on(self: Any, draws: np.ndarray) -> tuple[str, ...]:
        """Warnings that follow from posterior draws, shaped (draws, parameters)."""
        return audit_guide(self, draws)


@attach_to(StateSpace)
class _StateSpace:
    _choose_route = staticmethod(choose_route)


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
