"""Scores of Gibbs random fields: s(y) minus a simulated estimate of E s(Y)."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core import linalg, random
from rvjax._core.checks import check_optional_count
from rvjax._core.pytree import Array, Number
from rvjax._core.reports import ScoreReport
from rvjax._core.status import MAX_UNCOALESCED, Status
from rvjax._pilot.length import choose_length
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.scores._base import Replicas, ScoreMethod


@dataclasses.dataclass(frozen=True)
class Simulated(ScoreMethod[GibbsModel]):
    """What the methods that simulate a Gibbs random field share."""

    num_sweeps: int | None = None

    trouble = (Status.NOT_COALESCED, MAX_UNCOALESCED, "uncoalesced_share")
    compiles_ahead = True

    def __post_init__(self) -> None:
        check_optional_count("num_sweeps", self.num_sweeps)

    def check(self, model: Model) -> None:
        if not isinstance(model, GibbsModel):
            raise TypeError(f"{type(self).__name__} needs a Gibbs random field. Leave score_method unset here.")

    def tune(self, key: Array, model: GibbsModel, thetas: Array, pilot: Pilot) -> Tuning:
        return choose_length(key, model, thetas, self.num_sweeps, pilot, ScoreReport)

    def traits(self) -> tuple[str, ...]:
        return () if self.num_sweeps is None else ("score_length",)


@dataclasses.dataclass(frozen=True)
class _Restarted(Simulated):
    """Every draw gets fresh simulations."""

    def replicas(self, key: Array, model: GibbsModel, thetas: jax.Array, count: int, tuning: Tuning) -> Replicas:
        free_key, given_key = random.split(key, 2)
        final, early, trouble = self._excess(free_key, model, thetas, count, tuning.length)
        if (given := model.given_data()) is not None:
            given_final, given_early, _ = self._excess(given_key, given, thetas, count, tuning.length)
            final, early = final - given_final, early - given_early
        return Replicas(-final, None if model.describe().is_exact else -early, trouble)

    @abc.abstractmethod
    def _excess(
        self, key: Array, model: GibbsModel, thetas: jax.Array, count: int, length: Number
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """The final and the early estimate of E s(Y) - s(y), and which replicas were not exact."""


def _observe(
    key: Array, model: GibbsModel, thetas: jax.Array, count: int, times: jax.Array, controls: bool
) -> tuple[jax.Array, Any, Any]:
    """s(Y) - s(y), the controls and `inexact` after each number of sweeps in `times`: (times, draws, replicas, any)."""
    repeated = jnp.repeat(thetas, count, axis=0)
    simulator, observed = model.simulator(jnp.asarray(key), repeated), model.data_statistics(repeated)

    def visit(state: Any, span: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        state = simulator.advance(state, *span)
        excess = simulator.statistics(state) - observed
        return state, (excess, simulator.controls(state) if controls else None, simulator.inexact(state))

    gaps = jnp.diff(times, prepend=0)
    _, seen = jax.lax.scan(visit, simulator.start(jnp.zeros(len(thetas) * count, jnp.int32)), (times - gaps, gaps))
    return jax.tree.map(lambda rows: rows.reshape(len(times), len(thetas), count, -1), seen)


@dataclasses.dataclass(frozen=True)
class Plain(_Restarted):
    """The paper's score: the last state of each of K independent simulations.

    Args:
        num_sweeps: The length of each simulation. By default a pilot run chooses it.
    """

    def _excess(
        self, key: Array, model: GibbsModel, thetas: jax.Array, count: int, length: Number
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        times = jnp.ones(1, jnp.int32) if model.describe().is_exact else jnp.stack([length // 2, length])
        excess, _, inexact = _observe(key, model, thetas, count, times, controls=False)
        return excess[-1], excess[0], None if inexact is None else inexact[-1]


_EARLY_STATES = 4


@dataclasses.dataclass(frozen=True)
class Averaged(_Restarted):
    """Averages along each simulation after its burn-in, with control variates inside it.

    The controls are the pseudo-likelihood score, which has mean zero under the model. Half of a
    draw's simulations fit the coefficients for the other half, so the score stays unbiased.

    Args:
        num_sweeps: The burn-in. By default a pilot run chooses it.
        num_states: How many states to average: by default 32, or 16 for large models.
            They are a sixteenth of the burn-in apart.
        controlled: Whether to use the controls, where the model has them and K is at least 2.
    """

    num_states: int | None = None
    controlled: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optional_count("num_states", self.num_states)

    def _excess(
        self, key: Array, model: GibbsModel, thetas: jax.Array, count: int, length: Number
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        states = self.num_states or 1  # the planner has set it
        early_times = length * jnp.arange(_EARLY_STATES, 2 * _EARLY_STATES, dtype=jnp.int32) // (2 * _EARLY_STATES)
        late_times = length + jnp.maximum((length + 8) // 16, 1) * jnp.arange(states, dtype=jnp.int32)
        enough = count // 2 * states >= 8 * thetas.shape[1]
        times = jnp.concatenate([early_times, late_times])
        excess, controls, _ = _observe(key, model, thetas, count, times, self.controlled and enough)
        if controls is not None:
            excess = jax.vmap(_regress_out, in_axes=1, out_axes=1)(excess, controls)
        return excess[_EARLY_STATES:].mean(0), excess[:_EARLY_STATES].mean(0), None


def _regress_out(excess: jax.Array, controls: jax.Array) -> jax.Array:
    """For one draw, with arrays shaped (times, replicas, any)."""
    half = excess.shape[1] // 2

    def coefficients(replicas: slice) -> jax.Array:
        x, y = (rows[_EARLY_STATES:, replicas].reshape(-1, rows.shape[-1]) for rows in (controls, excess))
        # The controls' known mean of zero enters their size, which tames a half that never moved.
        size = jnp.sqrt((x**2).mean(0, keepdims=True))
        unit = jnp.where(size > 0, 1 / size, 0)
        x = (x - x.mean(0, keepdims=True)) * unit
        gram = x.T @ x / len(x) + 1e-4 * jnp.eye(x.shape[1], dtype=x.dtype)
        return unit.T * linalg.solve_positive(gram, x.T @ (y - y.mean(0, keepdims=True)) / len(x))

    first, second = slice(None, half), slice(half, None)
    fitted = [controls[:, first] @ coefficients(second), controls[:, second] @ coefficients(first)]
    return excess - jnp.concatenate(fitted, axis=1)
