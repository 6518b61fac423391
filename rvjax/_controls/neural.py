"""Neural trial functions."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.base import Control, Fit, Problem
from rvjax._controls.damping import tail_allowance, tamed
from rvjax._controls.regression import solve_jittered
from rvjax._core import allowances, random
from rvjax._core.checks import as_count, check_memory
from rvjax._core.reports import ControlReport

_FOLDS = 4
_BATCH = 128
_MAX_FEATURES = 3000
Layers = list[tuple[jax.Array, jax.Array]]


@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _controls(layers: Layers, draw: jax.Array, score: jax.Array) -> jax.Array:
    """div f + f . score, for f each of (1, the draw, the last hidden layer) along each axis."""

    def features(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden = point
        for weight, bias in layers:
            hidden = jnp.tanh(hidden @ weight + bias)
        values = jnp.concatenate([jnp.ones(1, point.dtype), point, hidden])
        return values, values

    slopes, values = jax.jacfwd(features, has_aux=True)(draw)
    return (slopes + values[:, None] * score[None]).reshape(-1)


@dataclasses.dataclass(frozen=True)
class Neural(Control):
    """A vector field from a tanh network, trained with Adam to minimise the controlled variance.

    Four networks are trained, each without the quarter of the draws that it then controls. The last
    layer is refitted by least squares, which gradient descent would only approach.

    Args:
        width: Units in each hidden layer.
        depth: Hidden layers.
        num_steps: Of Adam, on batches of 128 draws.
        learning_rate: At the start of a cosine decay.
        seed: For the first weights and the batches.
    """

    width: int = 32
    depth: int = 2
    num_steps: int = 1000
    learning_rate: float = 0.01
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("width", "depth", "num_steps"):
            as_count(name, getattr(self, name))
        as_count("seed", self.seed, 0)
        if not 0 < self.learning_rate < np.inf:
            raise ValueError(f"learning_rate must be positive, not {self.learning_rate!r}.")

    def check_size(self, num_rows: int, num_parameters: int, num_outputs: int) -> None:
        features = (1 + num_parameters + self.width) * num_parameters
        if features > _MAX_FEATURES or num_rows < 2 * features:
            raise ValueError(
                f"This network has {features:,} output weights. It needs twice as many draws (there are {num_rows:,}), "
                f"and the limit is {_MAX_FEATURES:,}. Lower its width, or use Lasso()."
            )
        check_memory("The network's controls", 4 * features * num_rows, "Lower its width, or thin the draws.")

    def _train(self, problem: Problem, rows: jax.Array) -> Layers:
        import optax

        size = problem.draws.shape[1]
        dtype = problem.draws.dtype
        generator = np.random.default_rng(self.seed)
        layers = [
            (
                generator.normal(0, fan**-0.5, (fan, self.width)).astype(dtype),
                generator.normal(0, 0.5, self.width).astype(dtype),
            )
            for fan in [size] + [self.width] * (self.depth - 1)
        ]
        head = np.zeros(((1 + size + self.width) * size, problem.values.shape[1]), dtype)
        key = generator.integers(2**32, size=2, dtype=np.uint32)
        schedule = optax.cosine_decay_schedule(self.learning_rate, self.num_steps)
        optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
        targets = problem.values / jnp.sqrt(problem.mean(problem.values**2) + 1e-30)

        def loss(weights: Any, batch: jax.Array) -> jax.Array:
            part = jax.tree.map(lambda leaf: leaf[batch], problem)
            residuals = targets[batch] - _controls(weights[0], part.draws, part.scores) @ weights[1]
            # The log keeps gradients alive as the variance falls by orders of magnitude.
            return jnp.log(part.mean((residuals - residuals.mean(0, keepdims=True)) ** 2) + 1e-8).mean()

        def step(carry: Any, number: jax.Array) -> tuple[Any, None]:
            weights, state = carry
            batch = rows[(random.uniform(key, number, (_BATCH,), dtype) * len(rows)).astype(jnp.int32)]
            with jax.numpy_dtype_promotion("standard"):  # Optax mixes its count of steps with floats
                updates, state = optimiser.update(jax.grad(loss)(weights, batch), state)
            return (optax.apply_updates(weights, updates), state), None

        start = jax.tree.map(jnp.asarray, (layers, head))
        return jax.lax.scan(step, (start, optimiser.init(start)), jnp.arange(self.num_steps))[0][0][0]

    def solve(self, problem: Problem) -> Fit:
        problem = tamed(problem)
        count = len(problem.draws)
        block = -(-count // _FOLDS)

        def without(fold: jax.Array) -> tuple[jax.Array, jax.Array]:
            rows = ((fold + 1) * block + jnp.arange(count - block)) % count
            layers = self._train(jax.lax.stop_gradient(problem), rows)
            controls = _controls(layers, problem.draws, problem.scores)
            design = jnp.concatenate([jnp.ones((count, 1), controls.dtype), controls], axis=1)[rows]
            weighted = design.T * problem.weights[rows][None]
            gram = weighted @ design
            ridge = jnp.diag(jnp.diagonal(gram).at[0].set(0) * (0.01 * len(gram) / count) ** 1.5)
            solution = solve_jittered(gram + ridge, weighted @ problem.values[rows])
            own = jnp.minimum(fold * block + jnp.arange(block), count - 1)
            return problem.values[own] - controls[own] @ solution[1:], solution

        held_out, solutions = jax.lax.map(without, jnp.arange(_FOLDS))
        held_out = held_out.reshape(-1, held_out.shape[-1])[:count]
        phi = -solutions[:, 1:].reshape(-1, held_out.shape[1])
        jackknife = (_FOLDS - 1) * solutions[:, 0].var(0)
        # The networks share most of their draws, so their errors add to the held-out noise and do not show in it.
        allowance = jackknife + allowances.NEURAL_TAIL**2 * tail_allowance(problem, held_out)
        return Fit(held_out, held_out, phi, ControlReport(), jackknife, allowance)
