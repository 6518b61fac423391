"""The chains of a `Langevin` run with their simulations, in groups that go to cores or devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.devices import map_groups
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._pilot.segments import Segment
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import Dynamics, Langevin, LangevinState

MAX_STEPS = 8  # that one compiled call can return


class UndefinedScore(ValueError):
    """The model is not defined wherever its prior is."""


class Steps(NamedTuple):
    """With leading axes (steps, chains)."""

    draws: Array
    scores: Array
    is_divergent: Array
    segments: Segment


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _advance(
    sampler: Langevin, shared: tuple[GibbsModel, Dynamics, jax.Array], group: tuple[jax.Array, LangevinState]
) -> tuple[LangevinState, Steps]:
    """Every stage shares this one program. Keys follow the step's number, not the chunk's."""
    (model, dynamics, (first, count, num_sweeps)), (key, state) = shared, group

    def advance(number: Array, state: LangevinState) -> tuple[LangevinState, Steps]:
        state, step = sampler.advance(random.fold_in(key, number), model, state, dynamics, num_sweeps)
        return state, Steps(state.position, state.score, *step)

    def keep(index: jax.Array, carry: tuple[LangevinState, Steps]) -> tuple[LangevinState, Steps]:
        state, row = advance(first + index, carry[0])
        return state, jax.tree.map(lambda rows, new: rows.at[index].set(new), carry[1], row)

    shapes = jax.eval_shape(advance, first, state)[1]
    empty = jax.tree.map(lambda row: jnp.zeros((MAX_STEPS, *row.shape), row.dtype), shapes)
    return jax.lax.fori_loop(np.int32(0), count, keep, (state, empty))


@functools.partial(QuickJit, static_argnums=0)
def _restart(sampler: Langevin, model: GibbsModel, positions: jax.Array, origins: jax.Array) -> LangevinState:
    return sampler.restart(jnp.zeros(2, jnp.uint32), model, positions, origins)


class Ensemble:
    """A state is a `LangevinState` on the host, whose arrays start with an axis of groups."""

    def __init__(self, model: GibbsModel, group_size: int, devices: tuple[Any, ...]) -> None:
        self.model, self.group_size, self.devices = jax.device_put(model), group_size, devices
        self.sampler = Langevin()  # its settings reach the program as numbers, so they compile nothing

    def start(self, theta: np.ndarray, origins: np.ndarray) -> LangevinState:
        """A chain at `theta` for each of `origins`."""
        positions = np.tile(theta, (self.group_size, 1)).astype(float_dtype())
        groups = [
            _restart(self.sampler, self.model, positions, own)
            for own in origins.astype(np.int32).reshape(-1, self.group_size)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *groups)

    def advance(
        self, key: Array, state: LangevinState, dynamics: Dynamics, num_sweeps: int, first: int, count: int
    ) -> tuple[LangevinState, Steps]:
        keys, chunks = random.split(key, len(state.position)), []
        for start in range(first, first + count, MAX_STEPS):
            length = min(MAX_STEPS, first + count - start)
            shared = (self.model, dynamics, np.array([start, length, num_sweeps], np.int32))
            state, steps = map_groups(self.devices, _advance, self.sampler, shared, (keys, state))
            chunks.append(jax.tree.map(lambda leaf, length=length: np.concatenate(leaf[:, :length], axis=1), steps))
        steps = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
        if (bad := np.argwhere(~np.isfinite(steps.scores).all(-1))).size:
            raise UndefinedScore(
                f"Simulating at theta = {steps.draws[tuple(bad[0])]} gave a NaN or infinite score. Pass an init where "
                f"the model is defined, and a prior whose support is no wider than the model's."
            )
        return state, steps

    def hold(
        self, key: Array, state: LangevinState, theta: np.ndarray, num_sweeps: int, count: int
    ) -> tuple[LangevinState, Steps]:
        """`count` segments of every simulation at one theta."""
        state = state._replace(position=np.broadcast_to(theta, state.position.shape).astype(float_dtype()))
        return self.advance(key, state, Dynamics.still(theta), num_sweeps, 0, count)
