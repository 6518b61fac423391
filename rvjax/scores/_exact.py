"""The score of a model whose likelihood can be evaluated."""

import dataclasses

import jax
import jax.numpy as jnp

from rvjax.models._base import Model
from rvjax.scores._base import Replicas, ScoreMethod, Setting


@dataclasses.dataclass(frozen=True)
class Exact(ScoreMethod):
    """`jax.grad` of the log-likelihood of a `Tractable` model or a dyad-independent `ERGM`. K plays no part."""

    simulates = False

    def check(self, model: Model) -> None:
        if not model._is_tractable():
            raise TypeError("Exact needs a likelihood that can be evaluated. Leave score_method unset for this model.")

    def _block_size(self, model: Model) -> int:
        return max(1, min(1024, 2**22 // max(1, sum(jnp.size(leaf) for leaf in jax.tree.leaves(model)))))

    def replicas(self, key: jax.Array, model: Model, thetas: jax.Array, count: int, setting: Setting) -> Replicas:
        return Replicas(jax.vmap(jax.grad(model.log_likelihood))(thetas)[:, None])
