"""A model of one series in time. Where its path is a sequence of `Steps`, the guided filter serves it."""

import abc
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.errors import TracerArrayConversionError, UnexpectedTracerError

from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.pytree import Array, float_dtype, take
from rvjax._core.remarks import Memo, Remark
from rvjax._inputs.series import Rows
from rvjax.models._base import Description, Family
from rvjax.models._latent.base import LatentModel, Weights
from rvjax.models._latent.particle_filter import Generation, average_lineages, draw_lineage, summarise
from rvjax.models._series import pilot
from rvjax.models._series.guide import Guide, Path, Policy, Steps, approximate, blind_policy, run_guided
from rvjax.models._series.observations import Observations
from rvjax.models._series.timeline import Timeline, read_covariates

MAX_GUIDED_SIZE = 12  # entries in a state. A step's work grows as the cube


class Series(LatentModel):
    static: ClassVar[tuple[str, ...]] = ("_num_particles", "_chooses_particles", "_may_guide", "_has_score")
    _guide: Guide | None = None
    _times: Array = None  # where None, the rows' numbers
    _observations: Observations = None  # type: ignore[assignment]
    _has_score = True
    _tuning = Remark(None)  # in a tuned model: the model as it was built, and the pilot's choices

    def _set_up(self, timeline: Timeline, rows: Rows, num_particles: Any, usual: int, proposal: Any) -> None:
        self._timeline, self._pilots = Remark(timeline), Memo()
        self._covariates = read_covariates(rows.covariates, timeline.axis())
        self._remarks = Remark(rows.remarks)
        self._chooses_particles = num_particles is None
        self._num_particles = as_count("num_particles", usual if num_particles is None else num_particles, 2)
        if not callable(proposal) and proposal not in ("auto", "bootstrap"):
            raise ValueError(f"proposal must be 'auto' or 'bootstrap', or for StateSpace a function, not {proposal!r}.")
        self._may_guide = proposal == "auto"

    def _inputs(self, row: Array) -> dict[str, Any]:
        """What a user's function may ask for."""
        time = jnp.asarray(row, float_dtype()) if self._times is None else take(self._times, row)
        return {"t": time, "covariates": jax.tree.map(lambda leaf: take(leaf, row), self._covariates)}

    def _log_seen(self, row: Array, state: Any, theta: jax.Array) -> jax.Array:
        return self._observations.log_seen(row, state, theta, self._inputs(row))

    # A family's own filter.

    @abc.abstractmethod
    def _own_weights(self, theta: jax.Array, keys: jax.Array) -> Weights: ...

    @abc.abstractmethod
    def _own_log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array: ...

    @abc.abstractmethod
    def _own_run(self, theta: jax.Array, key: jax.Array) -> tuple[Array, Any]:
        """The log weights (rows, particles), and the states of one lineage."""

    # The guided filter.

    def _can_guide(self) -> bool:
        return False

    def _is_stepped(self) -> bool:
        """Whether the filter runs on `_steps_at`."""
        return self._guide is not None

    def _steps_at(self, theta: jax.Array) -> Steps:
        raise NotImplementedError

    def _as_path(self, states: Any, theta: jax.Array) -> Path | None:
        """From a lineage of the family's own filter."""
        return None

    def _at_rows(self, states: jax.Array) -> Any:
        """From the states after each step."""
        raise NotImplementedError

    def _is_normalised(self, theta: jax.Array, path: Path) -> Array:
        """Whether the inputs' log-density integrates to one, along this path."""
        return True

    def _finer(self) -> Self | None:
        """With half the step, if the pilot is to choose a grid."""
        return None

    def _own_grid(self) -> list[int] | None:
        return None

    def _on_grid(self, grid: list[int] | None) -> Self:
        return self

    def _run_steps(self, theta: jax.Array, key: jax.Array, policy: Policy | None = None) -> Generation:
        steps = self._steps_at(theta)
        if policy is None:
            policy = blind_policy(steps, theta.dtype) if self._guide is None else approximate(steps, self._guide)[0]
        return run_guided(key, self._num_particles, steps, policy)

    def _try(self, theta: jax.Array, key: jax.Array, policy: Policy | None = None) -> tuple[Weights, Any]:
        """One run, and one of its lineages as a path."""
        if not self._is_stepped():
            log_weights, states = self._own_run(theta, key)
            return summarise(log_weights), self._as_path(states, theta)
        particles, log_weights = self._run_steps(theta, key, policy)
        chosen = (np.arange(1, len(log_weights)), draw_lineage(key, log_weights)[1:])
        return summarise(log_weights), Path(particles.state[chosen], particles.input[chosen])

    def weigh(self, theta: jax.Array, keys: jax.Array) -> Weights:
        if not self._is_stepped():
            return self._own_weights(theta, keys)
        return jax.vmap(jax.vmap(lambda key: summarise(self._run_steps(theta, key).log_weights)))(keys)

    def log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        if not self._is_stepped():
            return self._own_log_joint(theta, keys, pathwise)
        if not self._has_score:
            return jnp.zeros(keys.shape[:2], theta.dtype)

        def of_run(key: jax.Array) -> jax.Array:
            particles, log_weights = self._run_steps(theta, key)
            return average_lineages(particles.total, log_weights)

        return jax.vmap(jax.vmap(of_run))(keys)

    def inputs(self) -> dict[str, Any]:
        return {
            "observations": None if self._observations is None else self._observations.as_read(),
            "times": self._times,
            "covariates": self._covariates,
            "init": self._init,
            "num_particles": None if self._chooses_particles else self._num_particles,
            "proposal": "auto" if self._may_guide else "given",
        }

    def describe(self) -> Description:
        facts = super().describe()._replace(has_score=self._has_score)
        return facts if self._guide is None else facts._replace(family=Family.GUIDED_FILTER)

    # The pilot's choices.

    def _fingerprint(self) -> tuple[int, int]:
        structure: Any = jax.tree.structure(self)
        return hash(tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self))), hash(structure.node_data())

    def tuned(self) -> Self:
        if self._tuning.value is not None:
            return self
        # Copies with other leaves, or in another precision, share the store but not an entry.
        entry = (float_dtype(), self._fingerprint())
        if entry not in self._pilots.value:
            with jax.core.eval_context(), np.errstate(all="ignore"):
                try:
                    self._pilots.value[entry] = pilot.Pilot(self).choose()
                except (TracerArrayConversionError, UnexpectedTracerError):  # its functions hold traced values
                    return self
        return self.with_choices(self._pilots.value[entry])

    def with_choices(self, choices: dict[str, Any] | None) -> Self:
        found = choices or {}
        model = self._on_grid(found.get("grid"))._replace(
            _tuning=Remark((self, choices), identity=(self._fingerprint(), choices)),
            _remarks=Remark((*self.notes(), *found.get("notes", ()))),
        )
        model._has_score = found.get("has_score", True)
        if self._chooses_particles:
            model._num_particles = found.get("num_particles", self._num_particles)
        if "guide" in found:
            states, inputs, passes = found["guide"]
            model._guide = Guide(
                Path(np.array(states, float_dtype()), np.array(inputs, float_dtype())), np.int32(passes)
            )
        return model

    def untuned(self) -> Self:
        return self if self._tuning.value is None else self._tuning.value[0]

    def choices(self) -> dict[str, Any] | None:
        return None if self._tuning.value is None else self._tuning.value[1]

    def choices_in_words(self) -> tuple[str, ...]:
        if not self.choices():
            return ()
        kind = "Laplace-guided" if self._guide is not None else "unguided"
        grid = "" if (counts := self._own_grid()) is None else f", and at least {min(counts)} steps in each gap"
        source = "chosen" if self._chooses_particles else "given"
        return (f"Filter: {kind}, with {self._num_particles} particles ({source}){grid}.",)

    def notes_on(self, draws: np.ndarray) -> tuple[str, ...]:
        return () if self._guide is None else pilot.audit(self, draws)

    def why_impossible(self, theta: np.ndarray) -> str:
        if self._observations is None:
            return ""
        row = int(_first_dead_row(self.untuned(), theta))
        if row < 0:
            return ""
        return (
            f"Row {row} of observations, {self._observations.rows[row]}, has zero or undefined density at every "
            f"simulated state, near theta = {theta}. Correct that row. If it is right, check log_emission, and init."
        )

    # Draws of what is hidden.

    def latents(self, theta: jax.Array, keys: jax.Array) -> Any:
        if self._is_stepped():
            return self._at_rows(self._try(theta, keys[0])[1].states)
        return self._own_run(theta, keys[0])[1]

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
        return self._replace(_timeline=timeline, _times=timeline.compute(Timeline.numbers), _covariates=joined)

    def keep_asked(self, first: int, draws: Any) -> Any:
        """Of an extended model's draws of its rows from `first` on, those that the forecast reports."""
        # With the number of rows, so that a program which took too few steps for a later model refuses it.
        asked, _ = self._timeline.compute(lambda timeline: (timeline.asked, len(timeline.labels)))
        # Clamping would let the compiler drop that question wherever there is one row.
        return jax.tree.map(lambda leaf: leaf.at[:, asked - first].get(mode="fill"), draws)

    @abc.abstractmethod
    def draw_rows(self, key: jax.Array, theta: jax.Array, first: int, before: Any) -> Any:
        """New states for the rows from `first` on, after the state `before`, which row 0 does not use."""

    def can_emit(self) -> bool:
        return self._observations.draw_emission is not None

    def emit(self, key: jax.Array, theta: jax.Array, first: int, states: Any) -> jax.Array:
        """Observations of the states of the rows from `first` on."""
        rows = first + jnp.arange(len(jax.tree.leaves(states)[0]))
        draw = jax.vmap(lambda key, row, state: self._observations.draw(key, state, theta, self._inputs(row)))
        return draw(random.split(key, len(rows)), rows, states)

    def replicate(self, key: jax.Array, theta: jax.Array, latents: Any) -> Any:
        if not self.can_emit():
            raise ValueError("New data need the model's draw_emission(key, x, theta). Pass it beside log_emission.")
        states = self.draw_rows(random.fold_in(key, 0), theta, 0, None) if latents is None else latents
        return self.emit(random.fold_in(key, 1), theta, 0, states)


@jax.jit
def _first_dead_row(model: Series, theta: jax.Array) -> jax.Array:
    key = jnp.zeros(2, jnp.uint32)
    if model._is_stepped():
        dead = model._at_rows(jnp.isinf(model._run_steps(theta, key).log_weights[1:]).all(1))
    else:
        dead = jnp.isinf(model._own_run(theta, key)[0]).all(1)
    return jnp.where(dead.any(), dead.argmax(), -1)
