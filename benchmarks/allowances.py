"""Refits each number in `rvjax._core.allowances`, on problems with known answers that the calibration suite lacks.

The package's own error bars are worked out at every candidate value of one allowance, with the others as they are. The
refit is the least generous candidate whose intervals cover 95%, over all the problems together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import rvjax
from benchmarks.harness import Row
from rvjax._core import allowances
from rvjax._inference.paths import clenshaw_curtis
from rvjax._result.approximate import with_allowances
from rvjax._result.assess import assess
from rvjax._result.reduce import fit_control

HEADER = ("allowance", "with", "intervals", "in use", "refit", "range", "coverage", "worst", "without", "verdict")
NOMINAL = 0.95
SEED = 2**40  # the calibration suite counts from 0

Shape = tuple[int, int, int]
Sample = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # draws, their scores, the values of g, and its true mean
Density = Callable[[np.random.Generator, Shape], Sample]


def student(freedom: float, power: int) -> Density:
    moment = special.beta((power + 1) / 2, (freedom - power) / 2) / special.beta(0.5, freedom / 2)

    def draw(generator: np.random.Generator, shape: Shape) -> Sample:
        x = generator.standard_t(freedom, shape)
        return x, -(freedom + 1) * x / (freedom + x**2), np.abs(x) ** power, freedom ** (power / 2) * moment

    return draw


def log_gamma(order: float, inverted: bool = False) -> Density:
    """The log of a gamma variable. `inverted` gives g an inverse-gamma law, as a variance has."""

    def draw(generator: np.random.Generator, shape: Shape) -> Sample:
        x = np.log(generator.gamma(order, size=shape))
        return x, order - np.exp(x), *((np.exp(-x), 1 / (order - 1)) if inverted else (x, special.digamma(order)))

    return draw


def log_normal(generator: np.random.Generator, shape: Shape) -> Sample:
    x = generator.normal(size=shape)
    return x, -x, np.exp(x), math.exp(0.5)


def logistic(generator: np.random.Generator, shape: Shape) -> Sample:
    x = generator.logistic(size=shape)
    return x, -np.tanh(x / 2), x**2, math.pi**2 / 3


def normal(spread_of_means: float) -> Density:
    """Its controlled mean is exact, but for rounding."""

    def draw(generator: np.random.Generator, shape: Shape) -> Sample:
        sd = math.exp(generator.normal(0, 2))
        mean = sd * spread_of_means * generator.normal()
        x = generator.normal(mean, sd, shape).astype(np.float32).astype(float)
        return x, (mean - x) / sd**2, x, mean

    return draw


HEAVY = (student(4, 1), student(7, 2), log_gamma(2.7, inverted=True), log_gamma(4, inverted=True), log_normal)
SKEWED = (log_gamma(1.5), logistic)


class Allowance(NamedTuple):
    name: str
    candidates: np.ndarray  # from the one that adds nothing to the most generous
    degree: int | None = None  # of the entry to vary, in one that has an entry for each

    def label(self) -> str:
        return self.name if self.degree is None else f"{self.name}[{self.degree}]"

    def in_use(self) -> float:
        value = getattr(allowances, self.name)
        return value if self.degree is None else value[self.degree]

    def settings(self) -> list[dict[str, Any]]:
        """All the allowances, for each candidate and then for the value in use."""
        usual = {name: value for name, value in vars(allowances).items() if name.isupper()}
        values = [*self.candidates, self.in_use()]
        if self.degree is not None:
            values = [(*usual[self.name][: self.degree], x, *usual[self.name][self.degree + 1 :]) for x in values]
        return [usual | {self.name: value} for value in values]


def up_to(name: str, most: float, degree: int | None = None) -> Allowance:
    return Allowance(name, np.linspace(0, most, 41), degree)


class Intervals(NamedTuple):
    """Shaped (problems, runs, settings). Errors are NaN where a run warns."""

    errors: np.ndarray
    mcse: np.ndarray


def judge(allowance: Allowance, setting: str, found: Intervals) -> Row:
    """The range is of the values whose coverage is within two binomial standard errors of 95%."""
    counts = np.isfinite(found.errors).sum(1)
    covered = (np.abs(found.errors) <= 1.96 * found.mcse).sum(1)
    coverage = covered.sum(0) / counts.sum(0)
    total = counts[:, -1].sum()
    chance = 2 * math.sqrt(NOMINAL * (1 - NOMINAL) / total)

    def least(level: float) -> str:
        enough = allowance.candidates[coverage[:-1] >= level]
        return f"{enough[0]:.3g}" if len(enough) else f"past {allowance.candidates[-1]:.3g}"

    excess = coverage[-1] - NOMINAL
    verdict = "agrees" if abs(excess) <= chance else "more than needed" if excess > 0 else "too little"
    worst = (covered[:, -1] / np.maximum(counts[:, -1], 1))[counts[:, -1] > 0].min()
    values = f"{allowance.in_use():g}", least(NOMINAL), f"{least(NOMINAL - chance)} to {least(NOMINAL + chance)}"
    shares = (f"{share:.1%}" for share in (coverage[-1], worst, coverage[0]))
    return f"`{allowance.label()}`", setting, f"{total:,}", *values, *shares, verdict


class Study(NamedTuple):
    """Exact draws and scores through one control."""

    label: str
    control: Any
    varied: Sequence[Allowance]
    densities: Sequence[Density]
    runs: int  # of each density

    def intervals(self, shape: Shape) -> Intervals:
        settings = [setting for allowance in self.varied for setting in allowance.settings()]
        stacked = jax.tree.map(lambda *values: np.array(values, np.float32), *settings)

        # With the allowances traced and mapped over, one fit serves them all.
        @jax.jit
        @functools.partial(jax.vmap, in_axes=(0, None, None, None))
        def reduce(setting: Any, draws: jax.Array, scores: jax.Array, values: jax.Array) -> tuple[jax.Array, ...]:
            with mock.patch.multiple(allowances, **setting):
                fitted = fit_control(self.control, False, draws, scores, values, None, None)
                fields, _, status = assess(draws, fitted, False, self.control.may_decline, lambda function: function)
            return jnp.where(status == 0, fields["mean"][0], np.nan), fields["mcse"][0]

        found = np.empty((2, len(self.densities), self.runs, len(settings)))
        for problem, run in np.ndindex(len(self.densities), self.runs):
            *arrays, truth = self.densities[problem](np.random.default_rng([SEED, problem, run]), shape)
            found[:, problem, run] = reduce(stacked, *(array.astype(np.float32) for array in arrays))
            found[0, problem, run] -= truth
        return Intervals(*found)

    def rows(self, shape: Shape = (4, 1000, 1)) -> Iterator[Row]:
        parts = (np.split(array, len(self.varied), axis=2) for array in self.intervals(shape))
        for allowance, *found in zip(self.varied, *parts, strict=True):
            yield judge(allowance, f"`{self.label}`", Intervals(*found))


_STRETCH = Allowance("GAP_STRETCH_FROM", np.array([np.inf, *np.arange(44, 4, -1) / 100]))
_TAILS = [up_to("UNSEEN_TAIL", 2), up_to("MAX_UNSEEN_ERRORS", 10)]
STUDIES = [
    Study("Polynomial(2)", rvjax.Polynomial(2), [up_to("FEW_BATCHES", 10)], HEAVY + SKEWED, 300),
    Study("Polynomial(1)", rvjax.Polynomial(1), [up_to("SCORE_ROUNDING", 20)], (normal(0), normal(1), normal(30)), 200),
    *(
        Study(f"Polynomial({k})", rvjax.Polynomial(k), [up_to("DEGREE_GAP", 2, k)], HEAVY + SKEWED, 150)
        for k in (3, 4, 5, 6)
    ),
    Study("Polynomial()", rvjax.Polynomial(), [_STRETCH], HEAVY, 200),
    Study("Ridge(4)", rvjax.Ridge(4), _TAILS, HEAVY, 200),
    Study("Kernel()", rvjax.Kernel(), [up_to("LENGTH_SCALE_GAP", 2), *_TAILS], HEAVY, 60),
    Study("Neural()", rvjax.Neural(), [up_to("NEURAL_TAIL", 8)], HEAVY, 25),
]
LAGS = (up_to("LAG_OF_PARAMETERS", 10), up_to("LAG_OF_FUNCTIONS", 20))
QUADRATURE = up_to("QUADRATURE_GAP", 1)


def slowly_mixing(share: float) -> rvjax.models.GibbsRandomField:
    """A standard normal posterior. That share of the statistic's variance mixes slowly, and half as fast one sd up."""
    loadings = np.sqrt([1 - share, share]).astype(np.float32)

    def sweep(key: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
        kept = jnp.exp(-1 / jnp.array([1, 12 * 1.5 ** jnp.clip(theta[0], -4, 4)]))
        mean = theta[0] * loadings
        return mean + kept * (y - mean) + jnp.sqrt(1 - kept**2) * jax.random.normal(key, (2,))

    return rvjax.models.GibbsRandomField(
        np.zeros(2), lambda y: y @ loadings, sweep=sweep, prior=rvjax.priors.Normal(0, 1e3)
    )


def lag_rows(runs: int = 60, shares: Sequence[float] = (0.1, 0.4)) -> Iterator[Row]:
    """From the Langevin sampler's own runs: the posterior's mean, and its variance."""
    found = np.empty((len(LAGS), 2, len(shares), runs, len(LAGS[0].settings())))
    for problem, model in enumerate(map(slowly_mixing, shares)):
        for run in range(runs):
            key = jax.random.key(np.random.default_rng([SEED, problem, run]).integers(2**31))
            result = rvjax.estimate(key, model, sampler=rvjax.samplers.Langevin())
            for allowance, power, (errors, mcse) in zip(LAGS, (1, 2), found, strict=True):
                bare = rvjax.reduce_variance(result.draws, result.scores, np.asarray(result.draws)[..., 0] ** power)
                bare = dataclasses.replace(bare, approximation=result.approximation)
                errors[problem, run] = np.nan if result.status | bare.status else float(bare.mean) - (power - 1)
                for index, setting in enumerate(allowance.settings()):
                    with mock.patch.multiple(allowances, **setting):
                        mcse[problem, run, index] = with_allowances(bare, of_parameters=power == 1).mcse
    for allowance, arrays in zip(LAGS, found, strict=True):
        yield judge(allowance, "`Langevin()`", Intervals(*arrays))


def quadrature_rows(runs: int = 200, sizes: Sequence[int] = (64, 512, 4096)) -> Iterator[Row]:
    """The evidence's path integral with no noise, for Curie-Weiss magnets on either side of their transition at 1."""
    nodes, weights = clenshaw_curtis(32)
    shares = np.array([setting[QUADRATURE.name] for setting in QUADRATURE.settings()])
    found = np.empty((2, len(sizes), runs, len(shares)))
    for problem, size in enumerate(sizes):
        up = np.arange(size + 1)
        statistic = (2 * up - size) ** 2 / (2 * size)
        log_counts = -special.gammaln(up + 1) - special.gammaln(size - up + 1)
        for run, end in enumerate(np.random.default_rng([SEED, problem]).uniform(0.8, 2, runs)):
            slopes = special.softmax(log_counts + end * nodes[:, None] * statistic, axis=1) @ statistic
            fine, coarse = end * slopes @ weights.T
            truth = special.logsumexp(log_counts + end * statistic) - special.logsumexp(log_counts)
            found[0, problem, run] = fine - truth
            found[1, problem, run] = np.hypot(shares * (fine - coarse), 1e-9)  # the truth's own rounding
    yield judge(QUADRATURE, "`log_evidence`", Intervals(*found))


def rows() -> Iterator[Row]:
    for study in STUDIES:
        yield from study.rows()
    yield from lag_rows()
    yield from quadrature_rows()


SUITES = {"allowances": (HEADER, rows)}
