"""`reduce_variance` and the summaries, on exact draws from densities with closed-form answers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special, stats

import rvjax
from benchmarks.calibration.study import Case, Problem

SHAPE = (4, 1000)


class Target(NamedTuple):
    """`draw(generator)` gives the draws, their scores and the values of g."""

    draw: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray, np.ndarray]]
    truth: Any
    bounds: tuple[float, float] | None = None

    def reduce(self, seed: int, **options: Any) -> rvjax.Estimate:
        return rvjax.reduce_variance(*self.draw(np.random.default_rng(seed)), bounds=self.bounds, **options)


def student(freedom: float, g: Callable[[np.ndarray], np.ndarray], truth: Any, size: int = 1) -> Target:
    """Multivariate, so that the coordinates share their extremes."""

    def draw(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        x = generator.normal(size=(*SHAPE, size)) / np.sqrt(generator.chisquare(freedom, (*SHAPE, 1)) / freedom)
        return x, -(freedom + size) * x / (freedom + (x**2).sum(-1, keepdims=True)), g(x)

    return Target(draw, truth)


def inverse_gamma(shape: float) -> Target:
    """A variance, sampled on the log scale."""

    def draw(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        variance = 1 / generator.gamma(shape, size=(*SHAPE, 1))
        return np.log(variance), 1 / variance - shape, variance

    return Target(draw, 1 / (shape - 1))


def log_gamma(size: int, shape: tuple[int, int] = SHAPE, correlation: float = 0.0, noise: float = 0.0) -> Target:
    """Stationary chains with this autocorrelation, and scores with normal errors."""
    normals = np.linspace(-6.5, 6.5, 2**14)
    quantiles = np.log(stats.gamma.ppf(special.ndtr(normals), 3))

    def draw(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        steps = generator.normal(size=(*shape, size))
        steps[:, 1:] *= np.sqrt(1 - correlation**2)
        x = np.interp(signal.lfilter([1], [1, -correlation], steps, axis=1), normals, quantiles)
        return x, 3 - np.exp(x) + noise * generator.normal(size=x.shape), x

    return Target(draw, special.digamma(3))


def of_scipy(frozen: Any, score: Callable[..., Any], g: Callable[..., Any], bounds: Any = None) -> Target:
    def draw(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
        x = frozen.rvs((*SHAPE, 1), random_state=generator)
        return x, score(x), g(x)

    return Target(draw, frozen.expect(g), bounds)


def funnel(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Neal's: v has sd 3, and nine coordinates have variance exp(v)."""
    v = 3 * generator.normal(size=(*SHAPE, 1))
    x = np.exp(v / 2) * generator.normal(size=(*SHAPE, 9))
    scores = [-v / 9 - 4.5 + (x**2).sum(-1, keepdims=True) * np.exp(-v) / 2, -x * np.exp(-v)]
    return tuple(np.concatenate(parts, -1) for parts in ([v, x], scores, [np.abs(v), np.tanh(x[..., :2])]))


def banana(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    x, residual = generator.normal(size=(2, *SHAPE))
    y = x**2 + residual
    return tuple(np.stack(pair, -1) for pair in ([x, y], [2 * x * residual - x, -residual], [np.abs(x), np.cos(y)]))


def skewed_score(x: np.ndarray) -> np.ndarray:
    return 5 * np.exp(stats.norm.logpdf(5 * x) - stats.norm.logcdf(5 * x)) - x


def misscaled(generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    x = generator.normal(size=(*SHAPE, 1))
    return x, -1.25 * x, x**2


def _means(build: Callable[[], Target], seeds: int = 400, is_sound: bool = True, **options: Any) -> Problem:
    def case() -> Case:
        target = build()
        return Case(functools.partial(target.reduce, **options), target.truth)

    return Problem(case, seeds, is_sound)


def _summary(build: Callable[[], Target], name: str, truth: Any, *arguments: Any) -> Problem:
    def case() -> Case:
        target = build()
        return Case(lambda seed: getattr(rvjax.summaries, name)(target.reduce(seed), *arguments), truth)

    return Problem(case, 150)


T3 = functools.partial(student, 3, np.abs, 2 * np.sqrt(3) / np.pi)
LEVELS, POINTS = np.array([0.025, 0.5, 0.9]), np.array([-2.0, 0.3, 4.0])
CONTROLS = {
    "Ridge(4)": rvjax.Ridge(4),
    "Lasso(4)": rvjax.Lasso(4),
    "Kernel()": rvjax.Kernel(),
    "Neural()": rvjax.Neural(),
}

PROBLEMS = {
    "Student t(3), E abs(x)": _means(T3),
    "Student t(3), E x": _means(lambda: student(3, np.positive, 0)),
    "Student t(6) in 4 dimensions, E x²": _means(lambda: student(6, np.square, 1.5, 4), 150),
    "inverse gamma(3)": _means(lambda: inverse_gamma(3)),
    "inverse gamma(5)": _means(lambda: inverse_gamma(5)),
    "skew normal": _means(lambda: of_scipy(stats.skewnorm(5), skewed_score, np.positive)),
    "normal, cut off on both sides": _means(lambda: of_scipy(stats.truncnorm(-0.5, 2), np.negative, np.abs, (-0.5, 2))),
    "Weibull(0.8), bounded below": _means(
        lambda: of_scipy(stats.weibull_min(0.8), lambda x: -0.2 / x - 0.8 * x**-0.2, np.positive, (0, np.inf))
    ),
    "funnel, 10 parameters": _means(lambda: Target(funnel, [3 * np.sqrt(2 / np.pi), 0, 0]), 150),
    "banana": _means(lambda: Target(banana, [np.sqrt(2 / np.pi), np.exp(-0.5) * ((1 - 2j) ** -0.5).real]), 200),
    "log-gamma, autocorrelated, noisy scores": _means(lambda: log_gamma(2, correlation=0.8, noise=1), 300),
    "log-gamma, 128 chains of 40": _means(lambda: log_gamma(2, (128, 40), correlation=0.8, noise=1), 300),
    "log-gamma, 100 parameters": _means(lambda: log_gamma(100), 40),
    "Cauchy, E x, which does not exist": _means(lambda: student(1, np.positive, 0), 100, is_sound=False),
    "Student t(2.5), E x², of infinite variance": _means(lambda: student(2.5, np.square, 5), 100, is_sound=False),
    "normal, scores a quarter too large": _means(lambda: Target(misscaled, 1), 100, is_sound=False),
    **{
        f"{name}, {label}": _means(build, 60 if label == "Neural()" else 200, control=control)
        for name, build in (("Student t(3)", T3), ("inverse gamma(3)", lambda: inverse_gamma(3)))
        for label, control in CONTROLS.items()
    },
    "Student t(3), quantiles": _summary(T3, "quantiles", stats.t(3).ppf(LEVELS), LEVELS),
    "Student t(3), cdf": _summary(T3, "cdf", stats.t(3).cdf(POINTS), POINTS),
    "Student t(3), density": _summary(T3, "density", stats.t(3).pdf(POINTS), POINTS),
    "log of an inverse gamma(3), sd": _summary(lambda: inverse_gamma(3), "sd", stats.loggamma(3).std()),
}
