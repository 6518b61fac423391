"""What `score` asks of a way to estimate the score."""

from typing import Any, NamedTuple

import jax

from rvjax._core.pytree import Array
from rvjax._core.status import MAX_COLLAPSE_RATE, Status


class Setting(NamedTuple):
    """What a score method learnt from a pilot run."""

    length: Array = 0  # of each simulation, in the method's own steps
    status: Array = 0
    remaining_bias: Array = 0.0  # in standard deviations of one simulation
    smooth: Array = False  # whether latent proposals stay inside the state space
    figures: dict[str, Array] | None = None  # for the warnings; no compiled program takes them


class Replicas(NamedTuple):
    """Estimates of the likelihood's score, shaped (draws, replicas, parameters)."""

    final: jax.Array
    early: jax.Array | None = None  # from the same simulations at half their length, to expose bias
    trouble: jax.Array | None = None  # (draws, replicas): whether the simulation failed its own check


class ScoreMethod:
    """An immutable recipe. Every replica it returns is unbiased by itself."""

    simulates = True
    # What to report, above what share of troubled replicas, and that share's name among the figures.
    trouble = (Status.COLLAPSED_PARTICLES, MAX_COLLAPSE_RATE, "collapse_rate")

    def check(self, model: Any) -> None:
        raise NotImplementedError

    def tune(self, key: jax.Array, model: Any, thetas: Array, num_simulations: int) -> tuple["ScoreMethod", Setting]:
        return self, Setting()

    def _traits(self) -> tuple[str, ...]:
        """Words for `rvjax._core.advice`."""
        return ()

    def _block_size(self, model: Any) -> int:
        return model._block_size()

    def _default_simulations(self, model: Any) -> int:
        return model._budget().num_simulations

    def replicas(self, key: jax.Array, model: Any, thetas: jax.Array, count: int, setting: Setting) -> Replicas:
        raise NotImplementedError
