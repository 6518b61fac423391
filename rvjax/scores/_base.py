"""What `score` asks of a way to estimate the score."""

import abc
from typing import Generic, NamedTuple

import jax

from rvjax._core.pytree import Array
from rvjax._core.reports import ScoreReport
from rvjax._core.status import MAX_COLLAPSE_RATE, Status
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import AnyModel, Model


class Replicas(NamedTuple):
    """Estimates of the likelihood's score, shaped (draws, replicas, parameters)."""

    final: jax.Array
    early: jax.Array | None = None  # from the same simulations at half their length, to expose bias
    trouble: jax.Array | None = None  # (draws, replicas): whether the simulation failed its own check


class ScoreMethod(abc.ABC, Generic[AnyModel]):
    """An immutable, hashable recipe for the likelihood's score. The prior's is added for it."""

    simulates = True  # if not, K is 1
    draws_per_replica = 1  # how many draws of a block one simulation serves, one after another
    compiles_ahead = False  # whether its program can be compiled during warm-up, before its pilot run
    # What to report, above what share of troubled replicas, and that share's field in a `ScoreReport`.
    trouble = (Status.COLLAPSED_PARTICLES, MAX_COLLAPSE_RATE, "collapse_rate")

    @abc.abstractmethod
    def check(self, model: Model) -> None:
        """Raises a TypeError for a model that it cannot score. The planner calls it."""

    @abc.abstractmethod
    def replicas(self, key: Array, model: AnyModel, thetas: jax.Array, count: int, tuning: Tuning) -> Replicas:
        """`count` estimates at each row of `thetas`, each unbiased by itself. It runs under `jit`."""

    def tune(self, key: Array, model: AnyModel, thetas: Array, pilot: Pilot) -> Tuning[ScoreReport]:
        """A pilot run at likely thetas, which may be traced."""
        return Tuning()

    def settle(self, tuning: Tuning) -> "ScoreMethod":
        """On the host, where the pilot's findings are known: a method whose program is smaller for them."""
        return self

    def traits(self) -> tuple[str, ...]:
        """Words for `rvjax._core.advice`."""
        return ()
