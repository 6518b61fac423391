"""Scores of Gibbs random fields from simulations that are kept alive from one draw to the next."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.reports import ScoreReport
from rvjax._pilot.segments import PARTS, run_segment, start_simulations
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.scores._base import Replicas
from rvjax.scores._gibbs import Simulated


@dataclasses.dataclass(frozen=True)
class Persistent(Simulated):
    """Each simulation visits 16 draws in a row, and is averaged over the last three quarters of its stay at each.

    It starts a stay from the last draw's state, about a posterior sd away, so less of it is burn-in than with
    `Averaged`. What lag remains shrinks the score by 1 to 2%, where the other methods' scores are unbiased.
    These are the scores that `rvjax.samplers.Langevin` makes as it goes.

    Args:
        num_sweeps: At each draw, rounded up to a multiple of 8. By default a pilot run chooses it.
    """

    draws_per_replica = 16

    def tune(self, key: Array, model: GibbsModel, thetas: Array, pilot: Pilot) -> Tuning:
        tuning = super().tune(key, model, thetas, pilot)
        # The pilot's length is a burn-in from afar. A third of it serves from the last draw.
        length = tuning.length if self.num_sweeps else tuning.length * 4 // 3
        report = (tuning.report or ScoreReport())._replace(is_persistent=np.True_)
        return tuning._replace(length=(length + PARTS - 1) // PARTS * PARTS, report=report)

    def replicas(self, key: Array, model: GibbsModel, thetas: jax.Array, count: int, tuning: Tuning) -> Replicas:
        height, size = thetas.shape
        stays = min(self.draws_per_replica, height)
        padded = jnp.pad(thetas, ((0, -height % stays), (0, 0)), mode="edge")
        paths = jnp.repeat(padded.reshape(-1, stays, size).swapaxes(0, 1), count, axis=1)

        def stay(states: Any, number: jax.Array) -> tuple[Any, Any]:
            # Stay 0 is the burn-in, at the first draw.
            here = paths[jnp.maximum(number - 1, 0)]
            states, segment = run_segment(random.fold_in(key, number), model, here, states, tuning.length)
            return states, (segment.score(), segment.score(slice(1, PARTS // 2)), segment.inexact)

        start = start_simulations(key, model, paths[0], jnp.zeros(paths.shape[1], jnp.int32))
        _, found = jax.lax.scan(stay, start, jnp.arange(stays + 1, dtype=jnp.int32))

        def by_draw(rows: jax.Array) -> jax.Array:
            rows = rows[1:].reshape(stays, -1, count, *rows.shape[2:]).swapaxes(0, 1)
            return rows.reshape(-1, *rows.shape[2:])[:height]

        final, early, inexact = map(by_draw, found)
        return Replicas(final, None, inexact) if model.describe().is_exact else Replicas(final, early)
