"""Every control and score over repeated seeds, against exact answers.

Gain is 1 / (MSE x seconds) over that of the first row for the same problem, the degree-2 polynomial.
Seconds cover drawing, scoring and fitting, once compiled. Bias and RMSE are in posterior sds.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row, figure, timed

HEADER = ("problem", "method", "bias", "RMSE", "95% coverage", "seconds", "gain")
SEEDS = 40


def rows(problem: str, runs: dict[str, list[tuple[Any, float]]], truth: Any, sd: Any) -> Iterator[Row]:
    baseline = None
    for label, pairs in runs.items():
        errors = np.array([np.asarray(result.mean, float) - truth for result, _ in pairs])
        covered = np.abs(errors) <= 1.96 * np.array([result.mcse for result, _ in pairs])
        mse, seconds = np.mean((errors / sd) ** 2), np.median([seconds for _, seconds in pairs])
        baseline = baseline or mse * seconds
        numbers = (
            f"{np.ravel((errors / sd).mean(0))[0]:+.1g}",
            f"{mse**0.5:.2g}",
            f"{covered.mean():.0%}",
            f"{seconds:.2f}",
        )
        yield problem, label, *numbers, figure(baseline / (mse * seconds))


def ready(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    import jax

    return timed(lambda: jax.block_until_ready(function(*arguments, **options)))


def controls() -> Iterator[Row]:
    import jax
    from scipy import special

    import rvjax
    from rvjax import Kernel, Lasso, Neural, Polynomial, Ridge

    paper = {"degree 2": Polynomial(2, fit="least_squares"), "Polynomial()": Polynomial()}
    smooth = paper | {
        "Ridge(4)": Ridge(4),
        "Lasso(4)": Lasso(4),
        "Kernel(0)": Kernel(0),
        "Kernel()": Kernel(),
        "Neural()": Neural(),
    }
    wide = paper | {"Ridge()": Ridge(), "Lasso()": Lasso(), "interactions=1": Polynomial(4, interactions=1)}

    def simulated(name: str, **options: Any) -> Callable[[int], tuple[Any, Any, Any]]:
        model = problems.model(name)

        def draw(seed: int) -> tuple[Any, Any, Any]:
            result = rvjax.estimate(jax.random.key(seed), model, progress=False, **options)
            return result.draws, result.scores, None

        return draw

    def log_gamma(
        count: int, size: int, g: Callable[[np.ndarray], np.ndarray], noise: float = 0.0
    ) -> Callable[[int], tuple[Any, Any, Any]]:
        def draw(seed: int) -> tuple[Any, Any, Any]:
            generator = np.random.default_rng(seed)
            draws = np.log(generator.gamma(3, size=(count, size)))
            return draws, 3 - np.exp(draws) + noise * generator.normal(size=draws.shape), g(draws)

        return draw

    wave, means = ((special.gamma(3 + 3j) / special.gamma(3)).imag, 0.7), (special.digamma(3), 0.628)
    for problem, draw, choices, (truth, sd) in (
        ("Gamaneg, 32 x 200", simulated("Gamaneg", num_chains=32, num_draws=200), smooth, ANSWERS["Gamaneg"][:2]),
        ("sin(3 x), d = 2", log_gamma(2000, 2, lambda x: np.sin(3 * x)), smooth, wave),
        ("means, d = 50", log_gamma(2000, 50, lambda x: x[:, :3]), wide, means),
        ("means, d = 50, noisy scores", log_gamma(2000, 50, lambda x: x[:, :3], noise=0.3), wide, means),
    ):
        runs: dict[str, list[tuple[Any, float]]] = {label: [] for label in choices}
        for seed in range(SEEDS):
            arrays, drawing = timed(lambda draw=draw, seed=seed: draw(seed))
            for label, control in choices.items():
                result, fitting = ready(rvjax.reduce_variance, *arrays, control=control)
                runs[label].append((result, drawing + fitting))
        yield from rows(problem, runs, truth, sd)


def score_methods() -> Iterator[Row]:
    import jax

    import rvjax
    from rvjax import scores

    choices = {
        "degree 2, Plain()": {"control": rvjax.Polynomial(2, fit="least_squares"), "score_method": scores.Plain()},
        "Plain()": {"score_method": scores.Plain()},
        "Averaged(controlled=False)": {"score_method": scores.Averaged(controlled=False)},
        "defaults": {},
    }
    for name in ("Gamaneg", "lattice"):
        model, size = problems.model(name), {"num_chains": 32, "num_draws": 200}
        target = 0.0015 * np.array(ANSWERS[name].sd)
        advice = rvjax.recommend(jax.random.key(SEEDS), model, target_mcse=target, progress=False, **size)
        tuned = {"target_mcse of 0.0015 sd": {"target_mcse": target}, "recommend, same target": advice.settings}
        runs = {
            label: [
                ready(rvjax.estimate, jax.random.key(seed), model, progress=False, **size | options)
                for seed in range(SEEDS)
            ]
            for label, options in (choices | tuned).items()
            if name == "Gamaneg" or "controlled" not in label  # the lattice's fast simulator has no controls
        }
        yield from rows(f"{name}, 32 x 200", runs, ANSWERS[name].mean, ANSWERS[name].sd)


SUITES = {"controls": (HEADER, controls), "scores": (HEADER, score_methods)}
