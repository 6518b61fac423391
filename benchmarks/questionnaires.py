"""Item networks: their time and accuracy, their default priors, and the calibration of selection."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import rvjax
from benchmarks import ising_network, items
from benchmarks.harness import Row, isolated, peak_megabytes, timed
from benchmarks.speed_at_size import unit
from rvjax import models, summaries
from rvjax.models._items.tables import Tables
from rvjax.priors import Normal, SpikeAndSlab

_SIMULATED = {"sampler": rvjax.samplers.Langevin()}
_BOREDOM, _VERBAGG = "boredom fr, 5 items, selection", "VerbAgg, selection"


def _boredom(language: str, count: int, edge_prior: Any) -> Any:
    return models.OrdinalNetwork(items.boredom(language, count), prior=Normal(0, 10), edge_prior=edge_prior)


def _verbagg() -> Any:
    return models.IsingNetwork(ising_network.verbal_aggression(), edge_prior=SpikeAndSlab(1))


# The model, the options, and the name of its reference, or the number of seeds to compare.
FITS: dict[str, tuple[Any, dict[str, Any], str | int]] = {
    "boredom fr, 7 items": (lambda: _boredom("fr", 7, Normal(0, 0.5)), {}, "boredom fr, 7 items"),
    "boredom en, 7 items": (lambda: _boredom("en", 7, Normal(0, 0.5)), {}, "boredom en, 7 items"),
    f"{_BOREDOM}, enumerated": (lambda: _boredom("fr", 5, SpikeAndSlab(0.5)), {}, _BOREDOM),
    f"{_BOREDOM}, simulated": (lambda: _boredom("fr", 5, SpikeAndSlab(0.5)), _SIMULATED, _BOREDOM),
    f"{_VERBAGG}, enumerated": (_verbagg, {}, _VERBAGG),
    f"{_VERBAGG}, simulated": (_verbagg, _SIMULATED, _VERBAGG),
    "Wenchuan, 17 items with gaps, selection": (
        lambda: models.OrdinalNetwork(items.wenchuan(), edge_prior=SpikeAndSlab(0.5)),
        {},
        2,
    ),
    "ADHD, 18 items, two groups, selection": (
        lambda: models.IsingNetwork(items.adhd(), groups="group", edge_prior=SpikeAndSlab(1)),
        {},
        2,
    ),
    "6 binary items, simulated": (lambda: models.IsingNetwork(items.skip_pattern(True)), _SIMULATED, 1),
    "the same with a skip pattern": (lambda: models.IsingNetwork(items.skip_pattern()), _SIMULATED, 1),
}
LARGE: dict[str, tuple[Any, dict[str, Any], str | int]] = {
    "40 items of 5 levels, 2,000 people": (lambda: models.OrdinalNetwork(items.likert(2000, 40, 5)), {}, 1),
    "the same with selection": (
        lambda: models.OrdinalNetwork(items.likert(2000, 40, 5), edge_prior=SpikeAndSlab(0.25)),
        {},
        1,
    ),
    "60 binary items, 1,000 people, selection": (
        lambda: models.IsingNetwork(items.likert(1000, 60, 2) - 1, edge_prior=SpikeAndSlab(0.5)),
        {},
        1,
    ),
}


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _inclusion(result: Any) -> np.ndarray:
    found = [summaries.couplings(result)]
    found += [summaries.differences(result)] if "item_means" in result.details else []
    return np.concatenate([own.to_pandas()["inclusion"] for own in found])


def fit(name: str, seed: int) -> dict[str, Any]:
    build, options, _ = (FITS | LARGE)[name]
    result, seconds = timed(lambda: jax.block_until_ready(rvjax.estimate(jax.random.key(seed), build(), **options)))
    found = {"seconds": seconds, "megabytes": peak_megabytes(), "warnings": result.warnings}
    found |= {field: np.asarray(getattr(result, field)) for field in ("mean", "sd", "mcse")}
    return found | ({"inclusion": _inclusion(result)} if "prior_inclusion" in result.details else {})


def _accuracy(runs: list[dict[str, Any]], against: str | int) -> str:
    if against == 1:
        return ""
    if not isinstance(against, str):
        gaps = np.subtract(*(run["inclusion"] for run in runs))
        return f"inclusion between seeds: {_rms(gaps):.3f}, at most {np.abs(gaps).max():.3f}"
    run, answer = runs[0], items.reference(against)
    if "inclusion" in answer:
        return f"inclusion {_rms(run['inclusion'] - answer['inclusion']):.3f}"
    shifts, ratios = (run["mean"] - answer["mean"]) / answer["sd"], run["sd"] / answer["sd"]
    return f"means {_rms(shifts):.3f} sd, sds {_rms(ratios - 1):.1%}"


def fits(names: list[str]) -> Iterator[Row]:
    for name in names:
        if name.startswith("Wenchuan") and items.wenchuan() is None:
            continue
        against = (FITS | LARGE)[name][2]
        runs = [isolated(fit, name, seed) for seed in range(1 if isinstance(against, str) else against)]
        seconds, megabytes = (max(run[field] for run in runs) for field in ("seconds", "megabytes"))
        yield (
            name,
            f"{len(runs[0]['mean']):,}",
            f"{seconds:.0f}",
            f"{seconds / unit():.2f}",
            _accuracy(runs, against),
            f"{_rms(np.divide(runs[0]['mcse'], np.maximum(runs[0]['sd'], 1e-30))):.3f}",
            f"{megabytes:,.0f}",
            "; ".join(text for run in runs for text in run["warnings"]) or "0",
        )


class _Pseudo(models.OrdinalNetwork):
    """With the product of every answer's conditional probability for a likelihood."""

    def __init__(self, answers: np.ndarray, **options: Any) -> None:
        super().__init__(answers, **options)
        self.scores = (answers - answers.min(0)) * 1.0

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        return Tables.of(self.layout(), theta).log_pseudo_likelihood(self.scores, np.ones(self.scores.shape))

    def describe(self) -> Any:
        return super().describe()._replace(is_tractable=True)


def pseudo() -> Iterator[Row]:
    for name, answers, scale in (
        ("12 independent coins, 300 people", np.random.default_rng(0).random((300, 12)) < 0.3, 1),
        ("VerbAgg", ising_network.verbal_aggression(), 1),
        ("boredom fr, 8 items", items.boredom("fr", 8), 0.5),
    ):
        fitted = (
            rvjax.estimate(jax.random.key(0), kind(np.asarray(answers, float), edge_prior=SpikeAndSlab(scale)))
            for kind in (models.OrdinalNetwork, _Pseudo)
        )
        true, rough = (summaries.couplings(result).to_pandas() for result in fitted)
        gaps = rough["inclusion"] - true["inclusion"]
        counts = (", ".join(str(test(x["bayes_factor"]).sum()) for x in (true, rough)) for test in _EVIDENCE)
        yield name, str(len(true)), *counts, f"{_rms(gaps):.2f}, {gaps.abs().max():.2f}"


_EVIDENCE = (lambda factor: factor >= 10, lambda factor: factor >= 3, lambda factor: factor < 0.1)


def default_priors() -> Iterator[Row]:
    """What a flat prior would change, to first order: the covariance times the prior's slope at the mean."""
    for name, answers in (
        ("3 items of 3 levels", items.likert(500, 3, 3)),
        ("3 items of 11 levels", items.likert(500, 3, 11)),
        ("16 items of 2 levels", items.likert(500, 16, 2)),
        ("16 items of 7 levels", items.likert(500, 16, 7)),
        ("boredom en, 8 items of 7 levels", items.boredom("en", 8)),
    ):
        model = models.OrdinalNetwork(answers)
        result, cut = rvjax.estimate(jax.random.key(0), model, precision=0.05), model.layout().num_thresholds
        mean, covariance = np.asarray(result.mean), np.cov(np.concatenate(result.draws).T)
        fixed = np.repeat([5, 2], [cut, len(mean) - cut])
        shifts = (np.abs(covariance @ (mean / sds**2) / result.sd).max() for sds in (model.prior.scale, fixed))
        yield name, f"{np.abs(mean[:cut]).max():.1f}", *(f"{shift:.2f}" for shift in shifts)


_LEVELS, _PEOPLE, _SLAB = [3] * 5, 150, 0.4
_THRESHOLDS = Normal([-0.5, -2.5] * 5, 0.8)


def _from_the_prior(generator: np.random.Generator, copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Which edges are there, and answers in which every category occurs. A rule on the data alone keeps calibration."""
    while True:
        is_there = generator.random(10) < 0.5
        theta = np.append(generator.normal(_THRESHOLDS.loc, 0.8), is_there * generator.normal(0, _SLAB, 10))
        answers = items.draw(generator, _LEVELS, theta, copies * _PEOPLE)
        if all(len(np.unique(column)) == 3 for column in answers.T):
            return is_there, answers


def calibrated(options_name: str, count: int) -> dict[str, Any]:
    generator, found = np.random.default_rng(0), []
    for seed in range(count):
        is_there, answers = _from_the_prior(generator)
        model = models.OrdinalNetwork(answers, prior=_THRESHOLDS, edge_prior=SpikeAndSlab(_SLAB))
        result = rvjax.estimate(jax.random.key(seed), model, num_draws=96, **_ROUTES[options_name])
        rarest = min(np.bincount(column).min() for column in answers.T)
        found.append((is_there, _inclusion(result), rarest, bool(result.warnings)))
    return dict(
        zip(("is_there", "inclusion", "rarest", "warned"), map(np.array, zip(*found, strict=True)), strict=True)
    )


_ROUTES = {"enumerated": {}, "simulated": _SIMULATED}


def calibration(count: int = 100) -> Iterator[Row]:
    exact, simulated = ({k: np.array(x) for k, x in isolated(calibrated, name, count).items()} for name in _ROUTES)
    for low, high in ((0, 0.25), (0.25, 0.4), (0.4, 0.6), (0.6, 0.9), (0.9, 1.01)):
        cells = []
        for run in (exact, simulated):
            inside = (low <= run["inclusion"]) & (run["inclusion"] < high)
            chances = run["inclusion"][inside]
            error = np.sqrt((chances * (1 - chances)).sum()) / len(chances)
            cells.append(f"{len(chances)}: {chances.mean():.3f}, {run['is_there'][inside].mean():.3f} ± {error:.3f}")
        yield f"{low:g} to {min(high, 1):g}", *cells
    yield "runs with a warning", *(str(run["warned"].sum()) for run in (exact, simulated))
    for name, rows in (("3 or fewer", exact["rarest"] <= 3), ("more", exact["rarest"] > 3)):
        gaps = (simulated["inclusion"] - exact["inclusion"])[rows]
        yield f"{rows.sum()} networks whose rarest category has {name}", "", f"{gaps.mean():+.4f}, rms {_rms(gaps):.3f}"


def identical_groups(count: int = 30) -> Iterator[Row]:
    generator, tables = np.random.default_rng(1), []
    for seed in range(count):
        model = models.OrdinalNetwork(_from_the_prior(generator, 4)[1], groups=np.arange(4 * _PEOPLE) < _PEOPLE)
        found = summaries.differences(rvjax.estimate(jax.random.key(seed), model, num_draws=96))
        tables.append([found.to_pandas()["bayes_factor"], found.thresholds["bayes_factor"]])
    for name, factors in zip(("couplings", "steps"), np.swapaxes(tables, 0, 1), strict=True):
        yield name, str(factors.size), f"{np.median(factors):.2f}", *(str((factors >= bar).sum()) for bar in (3, 10))


_HEADER = ("problem", "parameters", "seconds", "units", "rms error", "rms mcse, in sds", "MB", "warnings")
SUITES = {
    "items": (_HEADER, functools.partial(fits, list(FITS))),
    "items-large": (_HEADER, functools.partial(fits, list(LARGE))),
    "items-pseudo": (("data", "pairs", "BF ≥ 10", "BF ≥ 3", "BF < 1/10", "gap in inclusion: rms, largest"), pseudo),
    "items-priors": (("data", "largest threshold", "default prior", "N(0, 5²) on thresholds"), default_priors),
    "items-selection": (("inclusion", *_ROUTES), calibration),
    "items-groups": (("differences in", "count", "median BF", "BF ≥ 3", "BF ≥ 10"), identical_groups),
}
