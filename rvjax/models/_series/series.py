"""A model of one series in time: its rows, covariates and user's functions, and draws of what is hidden."""

import abc
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.pytree import Array, float_dtype, take
from rvjax._core.remarks import Memo, Remark
from rvjax._core.user_code import any_key
from rvjax._filters.base import Filter
from rvjax._inputs.screening import Screen, are_known, stand_in
from rvjax._inputs.series import Rows
from rvjax.models._base import any_theta
from rvjax.models._filtered import FilteredModel
from rvjax.models._latent.functions import UserFunction
from rvjax.models._series.observations import Observations
from rvjax.models._series.timeline import Timeline, read_covariates


class Series(FilteredModel):
    static: ClassVar[tuple[str, ...]] = ("_may_guide",)
    _init: Array
    _times: Array | None = None  # where None, the rows' numbers
    _observations: Observations | None = None  # where None, they have normal errors

    def _set_up(self, timeline: Timeline, rows: Rows, num_particles: int | None, usual: int, proposal: Any) -> None:
        """`usual` is the number of particles before any pilot."""
        self._timeline = Remark(timeline)
        self._pilots = Memo()
        self._covariates = read_covariates(rows.covariates, timeline.axis())
        self._remarks = Remark(rows.remarks)
        self._chooses_particles = num_particles is None
        self._num_particles = as_count("num_particles", usual if num_particles is None else num_particles, 2)
        if not (callable(proposal) or isinstance(proposal, Filter) or proposal in ("auto", "bootstrap")):
            raise ValueError(f"proposal must be 'auto' or 'bootstrap', or for StateSpace a function, not {proposal!r}.")
        self._may_guide = proposal == "auto"

    def _spoil(self, screen: Screen) -> None:
        """Last in a constructor: if traced data failed a check, the density of every row becomes NaN."""
        screen.require_finite(self._covariates)
        self._init = screen.spoil(self._init)

    def _inputs(self, row: ArrayLike) -> dict[str, Any]:
        """What a user's function may ask for."""
        time = jnp.asarray(row, float_dtype()) if self._times is None else take(self._times, row)
        return {"t": time, "covariates": jax.tree.map(lambda leaf: take(leaf, row), self._covariates)}

    def _user_functions(self) -> list[UserFunction]:
        members = [*vars(self).values(), *(vars(self._observations).values() if self._observations else ())]
        found = (each for member in members for each in (member if type(member) is tuple else (member,)))
        return [each for each in found if isinstance(each, UserFunction)]

    def _check_indices(self, state: Any, screen: Screen, num_classes: int = 0, drawn: Any = None) -> None:
        """Those that the rows, covariates and states of this shape hand to the user's functions.

        States that are whole numbers take each of `num_classes`, or the value that was `drawn` for each row.
        """
        observations = self._observations
        count = self.num_rows()
        shapes = {"key": any_key(), "theta": any_theta(len(self.parameter_names)), "x": state, "x_next": state}

        def at_row(number: jax.Array) -> dict[str, Any]:
            label, row = divmod(number, count) if num_classes else (None, number)
            given = self._inputs(row)
            if observations is not None:
                given |= {"y": take(observations.rows, row), "seen": observations.cells_at(row)}
            if num_classes or drawn is not None:
                given["x"] = given["x_next"] = label if num_classes else jax.tree.map(lambda x: take(x, row), drawn)
            return given

        for function in self._user_functions():
            rows = np.add.outer(count * np.arange(num_classes or 1), self._rows_served(function.name))
            function.check_rows(rows.ravel(), at_row, **shapes)
            if not are_known(observations, self._covariates):
                function.screen_rows(rows.ravel(), at_row, screen, **shapes)

    def _rows_served(self, name: str) -> np.ndarray:
        rows = np.arange(self.num_rows())
        if self._observations and name == "log_emission":
            return rows[stand_in(self._observations.seen)]
        if name in ("drift", "diffusion"):
            return rows[:-1]
        return rows[:1] if "initial" in name else rows if name == "draw_emission" else rows[1:]

    def outcomes(self) -> list[np.ndarray]:
        return [self.inputs()["observations"]]

    def inputs(self) -> dict[str, Any]:
        return {
            "observations": None if self._observations is None else self._observations.as_read(),
            "times": self._times,
            "covariates": self._covariates,
            "init": self._init,
            "num_particles": None if self._chooses_particles else self._num_particles,
            "proposal": "auto" if self._may_guide else "given",
        }

    def why_impossible(self, theta: np.ndarray) -> str:
        if self._observations is None:
            return ""
        row = int(_first_dead_row(self.tuning()[0], theta))
        if row < 0:
            return ""
        return (
            f"Row {row} of observations, {self._observations.rows[row]}, has zero or undefined density at every "
            f"simulated state, near theta = {theta}. Correct that row. If it is right, check log_emission, and init."
        )

    # Draws of what is hidden.

    def row_labels(self, of_data: bool) -> Remark:
        return self._timeline.map(Timeline.reported)

    def num_rows(self) -> int:
        return len(self._timeline.example.labels)

    def is_categorical(self) -> bool:
        """Whether a state is the number of one of a few classes."""
        return False

    def state_names(self) -> tuple[str, ...]:
        """Of the classes, or of the entries of a state that is a vector, where they have any."""
        return ()

    def extended(self, ahead: Any, covariates: Any) -> Self:
        """With later times and their covariates, for `draw_rows` and `emit` alone."""
        timeline = self._timeline.map(functools.partial(Timeline.extended, ahead=ahead))
        read = functools.partial(Timeline.later_covariates, known=self.num_rows(), covariates=covariates)
        later = None if covariates is None else timeline.compute(read)
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape[1:]), tree) for tree in (self._covariates, later)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"covariates for the later times must have rows like the model's, {shapes[0]}, not {shapes[1]}."
            )
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), self._covariates, later)
        times = timeline.compute(Timeline.numbers)
        return self._replace(_timeline=timeline, _times=times, _covariates=joined)

    def keep_asked(self, first: int, draws: Any) -> Any:
        """Of an extended model's draws of its rows from `first` on, those that the forecast reports."""
        # With the number of rows, so that a program which took too few steps for a later model refuses it.
        asked, _ = self._timeline.compute(lambda timeline: (timeline.asked, len(timeline.labels)))
        # Clamping would let the compiler drop that question wherever there is one row.
        return jax.tree.map(lambda leaf: leaf.at[:, asked - first].get(mode="fill"), draws)

    @abc.abstractmethod
    def draw_rows(self, key: Array, theta: jax.Array, first: int, before: Any) -> Any:
        """New states for the rows from `first` on, after the state `before`, which row 0 does not use."""

    def can_emit(self) -> bool:
        return self._observations is None or self._observations.draw_emission is not None

    def emit(self, key: Array, theta: jax.Array, first: int, states: Any) -> jax.Array:
        """Observations of the states of the rows from `first` on."""
        observations = self._observations
        assert observations is not None
        rows = first + jnp.arange(len(jax.tree.leaves(states)[0]))
        draw = jax.vmap(lambda key, row, state: observations.draw(key, state, theta, self._inputs(row)))
        return draw(random.split(key, len(rows)), rows, states)

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> Any:
        if not self.can_emit():
            raise ValueError("New data need the model's draw_emission(key, x, theta). Pass it beside log_emission.")
        states = self.draw_rows(random.fold_in(key, 0), theta, 0, None) if latents is None else latents
        return self.emit(random.fold_in(key, 1), theta, 0, states)


@jax.jit
def _first_dead_row(model: Series, theta: jax.Array) -> jax.Array:
    filter, count, *_ = model.setting()
    run = filter.run(model, theta, jnp.zeros(2, jnp.uint32), count)
    dead = jnp.isinf(filter.row_weights(model, theta, run)).all(1)
    return jnp.where(dead.any(), dead.argmax(), -1)
