"""Scores of latent-variable models by Fisher's identity, from latents that follow p(x | theta, y).

Weighting fresh particles alone is biased. So iterated importance resampling first draws one particle
from the target. With it among the K, their weighted average is unbiased for every K.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import check_optional_count
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, full_precision, namespace
from rvjax._core.reports import ScoreReport
from rvjax._core.status import Status, flag_if
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import Model
from rvjax.models._latent.base import MAX_EXIT_SHARE, LatentModel, check_pathwise
from rvjax.scores._base import Replicas, ScoreMethod

_MAX_ROUNDS = 256
_TOLERANCE = 1e-3  # on the chance that the kept particle has not yet reached its target


@dataclasses.dataclass(frozen=True)
class Fisher(ScoreMethod[LatentModel]):
    """The average of grad log p(x, y | theta) over K latent draws.

    Args:
        pathwise: False holds the latents fixed, as the paper does. True holds their random numbers
            fixed and differentiates through the proposal, Jacobian included, which is far less noisy.
            By default it is True where the model allows, unless proposals leave the state space,
            where it would miss a boundary term.
        num_rounds: Of resampling, before the K draws. By default a pilot run chooses it.
    """

    pathwise: bool | None = None
    num_rounds: int | None = None

    def __post_init__(self) -> None:
        check_optional_count("num_rounds", self.num_rounds)

    def check(self, model: Model) -> None:
        if not isinstance(model, LatentModel):
            raise TypeError("Fisher needs a latent-variable model. Leave score_method unset for this model.")
        check_pathwise(model, self.pathwise)

    def tune(self, key: Array, model: LatentModel, thetas: Array, pilot: Pilot) -> Tuning:
        chosen = thetas[np.linspace(0, len(thetas) - 1, 16).round().astype(int)]
        errors, smooth, heaviest = _pilot(
            key, model, chosen, min(pilot.num_simulations, model.describe().batch_size // 2)
        )
        xp = namespace(errors)
        errors = xp.asarray(errors)
        rounds = xp.int32(self.num_rounds or xp.minimum(1 + (errors > _TOLERANCE).sum(), _MAX_ROUNDS))
        left = errors[xp.minimum(rounds, _MAX_ROUNDS) - 1]
        status = flag_if(heaviest > 0.6, Status.COLLAPSED_PARTICLES)
        status |= flag_if(left > 10 * _TOLERANCE, Status.SIMULATION_BIAS)
        report = ScoreReport(resampling_error=left, heaviest_share=heaviest)
        return Tuning(rounds, smooth & model.has_pathwise(), status, report=report)

    def settle(self, tuning: Tuning) -> ScoreMethod:
        return dataclasses.replace(self, pathwise=bool(tuning.smooth)) if self.pathwise is None else self

    def traits(self) -> tuple[str, ...]:
        return () if self.num_rounds is None else ("score_length",)

    def replicas(self, key: Array, model: LatentModel, thetas: jax.Array, count: int, tuning: Tuning) -> Replicas:
        def one(key: Array, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
            kept = model.draw_particles(random.fold_in(key, 0), theta, tuning.length)
            keys = jnp.asarray(random.split(random.fold_in(key, 1), model.num_groups(), count)).at[:, 0].set(kept)
            weights = model.weigh(theta, keys)

            def score(pathwise: bool) -> jax.Array:
                return model.likelihood_score(theta, keys, weights.log, pathwise)

            if self.pathwise is None and model.has_pathwise():
                return jax.lax.cond(tuning.smooth, lambda: score(True), lambda: score(False)), weights.is_collapsed()
            return score(bool(self.pathwise)), weights.is_collapsed()

        scores, collapsed = jax.vmap(one)(random.split(key, len(thetas)), thetas)
        return Replicas(jnp.repeat(scores[:, None], count, 1), None, jnp.repeat(collapsed[:, None], count, 1))


@QuickJit
@full_precision
def _pilot(key: Array, model: LatentModel, thetas: jax.Array, count: Array) -> tuple[jax.Array, ...]:
    """The worst group's error after each number of rounds; whether paths stay inside; the largest weight."""
    size = 32 if model.is_filter() else 256
    keys = random.split(key, len(thetas), model.num_groups(), size)
    weights = jax.lax.map(lambda pair: model.weigh(*pair), (thetas, keys))
    shares = jnp.nan_to_num(jax.nn.softmax(weights.log))
    # A particle of relative weight w survives a round with chance about w / (w + the fresh ones).
    survival = shares / (shares + model.pool_size() / size)
    influence = shares * shares / jnp.maximum(shares + (count - 1).astype(shares.dtype) / size, 1e-30)
    _, errors = jax.lax.scan(
        lambda left, _: (left * survival, (left * survival).sum(2).mean(0).max()),
        influence,
        length=_MAX_ROUNDS,
    )
    return errors, weights.exits.mean((0, 2)).max() <= MAX_EXIT_SHARE, jnp.median(shares.max((1, 2)))
