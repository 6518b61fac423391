"""Chooses a series' filter: whether to guide it, its particles, and for an SDE its grid.

The trials have their own keys and start from the model's `init`, so the choices depend on the model alone.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax.models._base import guess_inside
from rvjax.models._discretisation import TOLERANCE
from rvjax.models._latent.base import MAX_EXIT_SHARE
from rvjax.models._series.guide import Guide, Path, approximate, log_densities
from rvjax.models._series.population import BATCH, Cloud, locate

if TYPE_CHECKING:
    from rvjax.models._series.series import Series

# The variance of the log-likelihood's estimate to aim for. A guided filter's particles cost less than its guide.
_PLAIN_VARIANCE, _GUIDED_VARIANCE, _EXACT_VARIANCE = 1.0, 0.25, 1e-4
_GUIDED_PARTICLES, _MAX_GUIDED_PARTICLES = 8, 256
_FEWEST_PLAIN, _MAX_PLAIN_FACTOR = 64, 4
_PASSES, _COLD_PASSES = 3, 12  # of Newton's method, from a nearby theta's path and from a poor one
_GUIDED_ROUNDS, _PLAIN_ROUNDS = 40, 10
_AUDIT_WIDTH = 1.5  # in posterior sds
_MAX_EXCESS, _MAX_ABOVE = 8.0, 0.8  # an unbiased estimate is e^8 times too large under once in 3,000
_POINTS, _LEAST_JUMP = 17, 0.05  # between two paths; in log-density
_MAX_DOUBLINGS = 4
_UNMEASURED = "The error of the SDE's grid could not be measured. Pass num_latent, and compare with twice as many."


class Trial(NamedTuple):
    """One run of a filter at each of some points."""

    thetas: Array
    slopes: Array  # of theta in the unconstrained space
    log_priors: Array  # in that space
    log_likelihoods: Array
    exits: Array
    lineages: Any
    modes: Any
    approximations: Array  # of the log-likelihood

    def values(self) -> np.ndarray:
        return np.nan_to_num(self.log_priors + self.log_likelihoods, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


@QuickJit
@full_precision
def _run(model: "Series", anchor: jax.Array, points: jax.Array, keys: jax.Array) -> Trial:
    def one(point: jax.Array, key: jax.Array) -> Trial:
        space = model.free_space(anchor)
        theta = space.inverse(point)
        policy, mode, rough = (
            (None, None, 0.0) if model._guide is None else approximate(model._steps_at(theta), model._guide)
        )
        weights, lineage = model._try(theta, key, policy)
        log_prior = model.log_prior(theta) + space.log_jacobian(theta)
        return Trial(theta, space.slope(theta), log_prior, weights.log, weights.exits, lineage, mode, rough)

    return jax.vmap(one)(points, keys)


@QuickJit
@full_precision
def _probe(model: "Series", theta: jax.Array, paths: Path) -> tuple[jax.Array, jax.Array]:
    """Whether each step's log-density is continuous between pairs of paths; whether the inputs' is normalised."""
    steps = model._steps_at(theta)

    def along(share: jax.Array, first: Path, second: Path) -> tuple[jax.Array, jax.Array]:
        change = jax.tree.map(lambda a, b: (b - a) / (_POINTS - 1), first, second)
        point = jax.tree.map(lambda a, b: a + share * b, first, change)
        return jax.jvp(lambda path: log_densities(steps, path), (point,), (change,))

    pairs = (jax.tree.map(lambda leaf, k=k: leaf[k:8:2], paths) for k in (0, 1))
    values, slopes = jax.vmap(jax.vmap(along, (None, 0, 0)), (0, None, None))(
        jnp.arange(_POINTS, dtype=theta.dtype), *pairs
    )
    miss = jnp.abs(jnp.diff(values, axis=0) - (slopes[1:] + slopes[:-1]) / 2)
    allowed = jnp.abs(jnp.diff(slopes, axis=0)) + 0.1 * jnp.abs(slopes[1:]) + _LEAST_JUMP
    return ~(miss > allowed).any(), model._is_normalised(theta, jax.tree.map(lambda leaf: leaf[0], paths))


def _has_derivatives(model: "Series", theta: np.ndarray, path: Path) -> bool:
    """A guided filter's score takes three, which JAX lacks for a few special functions."""

    def slope(function: Any) -> Any:
        return lambda *at: jax.jvp(function, at, at)[1]

    try:
        jax.eval_shape(slope(slope(slope(lambda at, path: log_densities(model._steps_at(at), path)))), theta, path)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


class Pilot:
    def __init__(self, model: "Series") -> None:
        self.anchor, room = guess_inside(model)
        width = np.minimum(np.where(self.anchor == 0, 1, np.abs(self.anchor)), room)
        self.start, self.generator = Cloud(np.zeros(len(room)), np.diag(0.1 * width)), np.random.default_rng(0)
        self.model, self.guided = model, model

    def run(self, model: "Series", points: np.ndarray) -> Trial:
        keys = self.generator.integers(2**32, size=(len(points), 2), dtype=np.uint32)
        anchor = self.anchor.astype(float_dtype())
        batches = points.astype(anchor.dtype).reshape(-1, BATCH, len(anchor))
        parts = [_run(model, anchor, *batch) for batch in zip(batches, keys.reshape(-1, BATCH, 2), strict=True)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def choose(self) -> dict[str, Any]:
        """What `Series.with_choices` takes."""
        if not (self.model._can_guide() or self.model._chooses_particles or self.model._is_stepped()):
            return {}
        first = self.run(self.model, self.start.place(self.start.normals(self.generator)))
        if not np.isfinite(first.values()).any():  # the run says why, unless its own init is better
            return {}
        choices = self._choose_guided(first) if self.model._can_guide() else None
        return self._choose_plain() if choices is None else choices

    def _variance(self, first: Trial, second: Trial) -> float:
        """From two runs at each point. A normal gap's upper quartile, squared, is 2.6 times one run's variance."""
        gaps = np.nan_to_num(np.abs(first.log_likelihoods - second.log_likelihoods), nan=np.inf, posinf=np.inf)
        return float(np.sort(gaps)[3 * len(gaps) // 4] ** 2 / 2.6)

    def _choose_plain(self) -> dict[str, Any]:
        model = self.model
        cloud = locate(lambda points: self.run(model, points).values(), self.start, self.generator, _PLAIN_ROUNDS)
        points = cloud.place(cloud.normals(self.generator))
        trial, count = self.run(model, points), model._num_particles
        wanted = count * self._variance(trial, self.run(model, points)) / _PLAIN_VARIANCE
        choices: dict[str, Any] = {"num_particles": _power_of_two(wanted, _FEWEST_PLAIN, _MAX_PLAIN_FACTOR * count)}
        if model._is_stepped():
            is_smooth = _probe(model, trial.thetas[0], trial.lineages)[0]
            choices["has_score"] = bool(is_smooth and trial.exits.mean() <= MAX_EXIT_SHARE)
        if model._finer() is not None:
            choices["notes"] = [_UNMEASURED]
        return choices

    def _follow(self, path: Path, passes: int) -> None:
        self.guided = self.guided._replace(_guide=Guide(path, np.int32(passes)), _num_particles=_GUIDED_PARTICLES)

    def _recentre(self, points: np.ndarray, passes: int = _COLD_PASSES) -> np.ndarray:
        """The values at these points. The guide then starts from the likeliest path of the best."""
        trial = self.run(self.guided, points)
        if np.isfinite(trial.values()).any():
            self._follow(_pick(trial.modes, trial.values().argmax()), passes)
        return trial.values()

    def _choose_guided(self, first: Trial) -> dict[str, Any] | None:
        if not _has_derivatives(self.model, first.thetas[0], _pick(first.lineages, 0)):
            return None
        self._follow(_pick(first.lineages, first.values().argmax()), _COLD_PASSES)
        if not np.isfinite(self._recentre(np.zeros(first.thetas.shape))).any():
            return None
        cloud = locate(self._recentre, self.start, self.generator, _GUIDED_ROUNDS)
        self._recentre(np.tile(cloud.centre, (BATCH, 1)), _PASSES)
        wide = cloud.place(_AUDIT_WIDTH * cloud.normals(self.generator))
        trial = self.run(self.guided, wide)
        if misses_mass(trial, self.run(self.model, wide)):
            return None
        points = cloud.place(cloud.normals(self.generator))
        trial, again = (self.run(self.guided, points) for _ in range(2))
        is_smooth, is_normalised = _probe(self.model, trial.thetas[0], trial.lineages)
        has_score, variance = bool(is_smooth and trial.exits.mean() <= MAX_EXIT_SHARE), self._variance(trial, again)
        wanted = _GUIDED_PARTICLES * variance / _GUIDED_VARIANCE
        # A model with densities of its states has a valid score without the guide.
        if not is_normalised or wanted > 4 * _MAX_GUIDED_PARTICLES or not (has_score or self.model._is_stepped()):
            return None
        count, passes = _power_of_two(wanted, _GUIDED_PARTICLES, _MAX_GUIDED_PARTICLES), _PASSES
        notes = self._refine(cloud)
        assert self.guided._guide is not None
        if variance < _EXACT_VARIANCE:
            self._follow(self.guided._guide.path, 1)
            if self._variance(*(self.run(self.guided, wide) for _ in range(2))) < _EXACT_VARIANCE:
                count, passes = 2, 1
        return {
            "num_particles": count,
            "guide": [*(part.tolist() for part in self.guided._guide.path), passes],
            "grid": self.guided._own_grid(),
            "start": [trial.thetas[0].tolist(), (trial.slopes[0][:, None] * cloud.scale).tolist()],
            "has_score": has_score,
            "notes": notes,
        }

    def _refine(self, cloud: Cloud) -> list[str]:
        """Halves an SDE's steps until that hardly moves the posterior, as Laplace's approximation sees it.

        The error is taken to be first order: twice what one halving removes.
        """
        if self.guided._finer() is None:
            return []
        normals = cloud.normals(self.generator, BATCH * (1 + len(cloud.centre) // 8))
        centre, design = np.tile(cloud.centre, (BATCH, 1)), np.column_stack([normals, np.ones(len(normals))])

        def approximations() -> np.ndarray:
            self._follow(self.guided._guide.path, _COLD_PASSES)  # type: ignore[union-attr]
            self._recentre(centre)
            return self.run(self.guided, cloud.place(normals)).approximations

        before, shift = approximations(), np.inf
        for _ in range(_MAX_DOUBLINGS):
            coarse, self.guided = self.guided, self.guided._finer()  # type: ignore[assignment]
            before, gains = (after := approximations()), after - before
            if (usable := np.isfinite(gains)).mean() < 0.5:
                self.guided = coarse
                return [_UNMEASURED]
            shift = float(np.linalg.norm(np.linalg.lstsq(design[usable], gains[usable])[0][:-1]))
            if shift <= TOLERANCE:
                self.guided = coarse if 2 * shift <= TOLERANCE else self.guided
                return []
        return [f"The finest grid tried leaves an error of about {shift:.2g} posterior sds. Pass a larger num_latent."]


def _pick(paths: Path, index: Any) -> Path:
    return Path(paths.states[index], paths.inputs[index])


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return int(2 ** np.ceil(np.log2(np.clip(wanted, least, max(least, most)))))


def misses_mass(guided: Trial, plain: Trial) -> bool:
    """Whether the bootstrap filter finds more likelihood than the guided one, as it does where paths have two modes."""
    matters = plain.values() > guided.values().max() - 2 * _MAX_EXCESS
    excess = (plain.values() - guided.values())[matters]
    return bool((excess > _MAX_EXCESS).any() or (excess > 0.1).sum() > _MAX_ABOVE * len(matters))


def audit(model: "Series", draws: np.ndarray) -> tuple[str, ...]:
    """Compares the two filters again, at posterior draws."""
    pilot = Pilot(model.untuned())
    pilot.anchor = draws.mean(0)
    chosen = draws[np.linspace(0, len(draws) - 1, BATCH).astype(int)]
    points = np.asarray(jax.jit(jax.vmap(model.free_space(pilot.anchor.astype(float_dtype())).forward))(chosen))
    guided = pilot.model._replace(_guide=model._guide, _num_particles=_GUIDED_PARTICLES)._on_grid(model._own_grid())
    with np.errstate(all="ignore"):
        if not misses_mass(pilot.run(guided, points), pilot.run(pilot.model, points)):
            return ()
    return (
        "The guided filter misses likely paths, so the result may be far off. Give the model proposal='bootstrap'.",
    )
