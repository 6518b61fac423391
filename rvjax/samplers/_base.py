"""What the planner and the driver ask of a sampler, and the init/step pair that other libraries drive."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from rvjax._core.pytree import Array
from rvjax.models._base import AnyModel, Model
from rvjax.samplers._start import Gaussian, rough_posterior
from rvjax.samplers._transition import Info, Transition
from rvjax.samplers._warm_up import Host, WarmUp


class Kernel(NamedTuple):
    """Pure functions, as in BlackJAX: `init(position) -> state` and `step(key, state) -> state, info`."""

    init: Callable[..., Any]
    step: Callable[[jax.Array, Any], tuple[Any, Info]]


class Sampler(Transition[AnyModel]):
    """A recipe for MCMC: a `Transition` with its own `WarmUp`. `Adaptive` has the usual one."""

    scores_from = ""  # what gives its draws their scores, if anything does
    simulates = False  # whether its steps simulate, even where a model's likelihood could be evaluated
    crosses_spikes = False  # whether it heeds `Model.spikes`
    kernel: Callable[..., Kernel]  # from `rvjax._released`

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Raises a TypeError for a model that it cannot sample. The planner calls it."""

    @abc.abstractmethod
    def warm_up(self, host: Host[AnyModel]) -> WarmUp[AnyModel]:
        """For one run. The driver runs it."""

    def start(self, key: Array, model: AnyModel, init: Array | None) -> Gaussian:
        """A cheap approximation to the posterior, over which chains may scatter at first."""
        return rough_posterior(key, model, init)

    def traits(self) -> tuple[str, ...]:
        """Words for `rvjax._core.advice`."""
        return ()
