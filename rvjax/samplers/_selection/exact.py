"""Exact steps across the spikes of a prior, where the likelihood can be evaluated."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.samplers._base import Sampler
from rvjax.samplers._selection.quadratic import Quadratic
from rvjax.samplers._start import covariance_root, expand
from rvjax.samplers._transition import Info, Rows, accept, initial_state
from rvjax.samplers._warm_up import Course, Host, WarmUp

_WINDOWS = 6
_ACCEPTANCE = 0.65
_FIRST_SHARE, _MAX_SHARE = 0.15, 0.8  # of the posterior's variance, in one move
_CURVATURES = 8  # averaged after each window


class SelectionState(NamedTuple):
    position: jax.Array
    log_density: jax.Array  # of the smooth part


class _Proposal(NamedTuple):
    quadratic: Quadratic
    curvature: Array  # the posterior's, without the tether
    tether_root: Array  # of the covariance that it allows

    @classmethod
    def of(cls, model: Model, curvature: np.ndarray, share: float) -> Self:
        arrays = (curvature, covariance_root(-curvature) * (share / (1 - share)) ** 0.5)
        return cls(Quadratic.of(curvature / share, model.spikes()), *(x.astype(float_dtype()) for x in arrays))


def _log_smooth(model: Model, theta: jax.Array) -> jax.Array:
    return model.log_likelihood(theta) + model.log_prior(theta)


@dataclasses.dataclass(frozen=True)
class Selection(Sampler[Model]):
    """For a model with a `SpikeAndSlab` whose likelihood can be evaluated. Its draws are exact.

    Each step expands the log posterior to second order about a random point near the chain. Gibbs sweeps on that
    expansion switch parameters on and off, and a Metropolis step accepts or rejects the result.
    """

    scores_from = "gradients"
    crosses_spikes = True

    def check(self, model: Model) -> None:
        if not (model.spikes() and model.describe().is_tractable):
            raise TypeError(
                "Selection needs a SpikeAndSlab and a likelihood that can be evaluated. Leave sampler unset."
            )

    def warm_up(self, host: Host[Model]) -> WarmUp[Model]:
        return _Windows(host, self)

    def init(self, key: Array, model: Model, positions: jax.Array, tuning: Tuning) -> SelectionState:
        return SelectionState(positions, jax.vmap(_log_smooth, (None, 0))(model, positions))

    def step(
        self, key: Array, model: Model, state: SelectionState, proposal: _Proposal, tuning: Tuning
    ) -> tuple[SelectionState, Info]:
        (move_key, accept_key), old = random.split(key, 2), state.position
        offsets = random.normal(accept_key, 1, old.shape, old.dtype) @ proposal.tether_root.T
        slopes = jax.vmap(jax.grad(_log_smooth, 1), (None, 0))(model, old + offsets)
        pulls = slopes + offsets @ proposal.quadratic.precision
        new = self.init(key, model, proposal.quadratic.move(move_key, model.spikes(), old, pulls), tuning)
        change = new.position - old
        expected = (change * (slopes - (change / 2 - offsets) @ proposal.curvature)).sum(1)
        return accept(accept_key, new.log_density - state.log_density - expected, new, state)

    def log_density(self, model: Model, state: SelectionState) -> jax.Array:
        return state.log_density

    def by_products(self, model: Model, state: SelectionState) -> Rows:
        return {"scores": jax.vmap(jax.grad(_log_smooth, 1), (None, 0))(model, state.position)}


class _Windows(WarmUp[Model]):
    def __init__(self, host: Host[Model], sampler: Selection) -> None:
        super().__init__(host)
        self.sampler = sampler

    def run(self) -> Course:
        host, plan, model = self.host, self.host.plan, self.host.model
        start = self.sampler.start(host.next_key(), model, plan.first_init())
        # Close together, since a chain that starts beyond a rare category's steep side has every move rejected.
        scattered = start._replace(scale=start.scale / 2).scatter(host.next_key(), model, plan.num_chains)
        positions = scattered if plan.init is None else np.broadcast_to(plan.init, scattered.shape)
        state = initial_state(self.sampler, host.next_key(), model, positions, Tuning().for_program())
        curvature, share = _mean_curvature(model, start.mean[None]), _FIRST_SHARE
        course = Course(self.sampler, plan.in_groups(state), _Proposal.of(model, curvature, share))
        for number in range(_WINDOWS if plan.num_warmup else 0):
            course, kept = host.window(f"warm-up {number + 1}/{_WINDOWS}", course, -(-plan.num_warmup // _WINDOWS))
            if host.has_stopped():
                break
            curvature = (curvature + _mean_curvature(model, kept["draws"][-1, :_CURVATURES])) / 2
            share = min(share * float(np.exp(2 * (kept["rate"].mean() - _ACCEPTANCE))), _MAX_SHARE)
            course = course._replace(proposal=_Proposal.of(model, curvature, share))
        return course


def _mean_curvature(model: Model, points: Any) -> np.ndarray:
    """Made positive definite, since gaps in the data can bend a likelihood the other way."""
    whitening = np.linalg.inv(covariance_root(np.mean([expand(model, point)[1][2] for point in points], 0)))
    return whitening.T @ whitening
