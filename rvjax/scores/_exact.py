"""The score of a model whose likelihood can be evaluated."""

import dataclasses

import jax

from rvjax._core.pytree import Array
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.scores._base import Replicas, ScoreMethod


@dataclasses.dataclass(frozen=True)
class Exact(ScoreMethod):
    """`jax.grad` of a log-likelihood that can be evaluated, as that of a `Tractable` model can. K plays no part."""

    simulates = False

    def check(self, model: Model) -> None:
        if not model.describe().is_tractable:
            raise TypeError("Exact needs a likelihood that can be evaluated. Leave score_method unset for this model.")

    def replicas(self, key: Array, model: Model, thetas: jax.Array, count: int, tuning: Tuning) -> Replicas:
        return Replicas(jax.vmap(jax.grad(model.log_likelihood))(thetas)[:, None])
