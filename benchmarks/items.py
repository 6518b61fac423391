"""Questionnaires: data, made-up networks, and answers that come from neither rvjax's likelihoods nor its samplers."""

import itertools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import rvjax
from rvjax import models, priors


def reference(name: str) -> dict[str, np.ndarray]:
    """On the exact likelihood: from HMC with control variates, or with selection from reversible jumps."""
    entry = json.loads(Path(__file__).with_name("answers.json").read_text())[name]
    return {field: np.array(values) for field, values in entry.items()}


def boredom(language: str, items: int) -> pd.DataFrame:
    table = rvjax.datasets.boredom()
    return table[table["language"] == language].iloc[:, 1 : 1 + items]


def adhd() -> pd.DataFrame:
    """18 symptoms of 355 children. Silk and others (2019), doi:10.1371/journal.pone.0211053, CC BY 4.0."""
    return pd.read_csv(Path(__file__).with_name("adhd.csv"))


def wenchuan() -> pd.DataFrame | None:
    """McNally and others (2015). It has no stated licence, so it is read from the CSV file that WENCHUAN_CSV names."""
    return pd.read_csv(path) if (path := os.environ.get("WENCHUAN_CSV")) else None


def likert(people: int, items: int, levels: int, seed: int = 0) -> np.ndarray:
    """From 1. Each item follows a general trait, and one of five narrower ones."""
    generator = np.random.default_rng(seed)
    traits = (
        0.5 * generator.normal(size=(people, 1)) + 0.7 * generator.normal(size=(people, 5))[:, np.arange(items) % 5]
    )
    latent = traits + generator.normal(size=(people, items)) + generator.uniform(-0.5, 0.5, items)
    return 1 + np.digitize(latent, 1.3 * stats.norm.ppf(np.arange(1, levels) / levels))


def skip_pattern(is_complete: bool = False) -> np.ndarray:
    """500 people and six binary items. No to the first two ends the interview."""
    generator = np.random.default_rng(3)
    answers = draw(generator, [2] * 6, np.r_[np.full(6, -1.5), generator.uniform(0.2, 0.9, 15)], 500) * 1.0
    answers[(answers[:, :2] == 0).all(1) & (not is_complete), 2:] = np.nan
    return answers


def patterns(levels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Every way in which one person can answer, and its statistics."""
    rows = np.array(list(itertools.product(*map(range, levels))))
    hits = [rows[:, item] == score for item, count in enumerate(levels) for score in range(1, count)]
    first, second = np.triu_indices(len(levels), 1)
    return rows, np.column_stack([*hits, rows[:, first] * rows[:, second]]) * 1.0


def draw(generator: np.random.Generator, levels: list[int], theta: np.ndarray, people: int) -> np.ndarray:
    rows, table = patterns(levels)
    return rows[generator.choice(len(rows), people, p=special.softmax(table @ theta))]


def log_likelihood(answers: np.ndarray, levels: list[int]) -> Any:
    """A function of (points, parameters), with NaN integrated out."""
    rows, table = patterns(levels)
    distinct, counts = np.unique(np.nan_to_num(answers * 1.0, nan=-1), axis=0, return_counts=True)
    agrees = ((rows[:, None] == distinct) | (distinct < 0)).all(2) * 1.0
    return lambda points: np.log(special.softmax(points @ table.T, axis=1) @ agrees + 1e-300) @ counts


def weigh(log_density: Any, size: int, count: int, seed: int = 0) -> tuple[float, np.ndarray, np.ndarray]:
    """The log integral, the mean and the mean square, by importance sampling from a Student t, refitted twice."""
    found = optimize.minimize(lambda point: -log_density(point[None])[0], np.zeros(size), jac="3-point")
    steps, mean = 1e-3 * np.eye(size), found.x
    corners = [log_density((mean + a * steps[:, None] + b * steps).reshape(-1, size)) for a in (1, -1) for b in (1, -1)]
    covariance = np.linalg.inv((corners[1] + corners[2] - corners[0] - corners[3]).reshape(size, size) / 4e-6)
    for number, total in enumerate((count // 8, count // 4, count)):
        proposal = stats.multivariate_t(mean, covariance, df=10, seed=seed + number)
        points = proposal.rvs(total).reshape(total, size)
        log_weights = log_density(points) - proposal.logpdf(points)
        weights = special.softmax(log_weights)
        mean, covariance = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
    return special.logsumexp(log_weights) - np.log(count), mean, weights @ points**2


def average_models(
    likelihood: Any, sds: np.ndarray, sets: list[list[int]], log_prior: Any = lambda _: 0.0, count: int = 20_000
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set's inclusion probability, and the parameters' means and sds, from the evidence of every structure.

    Priors are normal about zero. `log_prior` is that of a structure, given as booleans.
    """
    structures = np.array(list(itertools.product([False, True], repeat=len(sets))), bool)
    logs, moments = np.zeros(len(structures)), np.zeros((len(structures), 2, len(sds)))
    for number, structure in enumerate(structures):
        kept = np.setdiff1d(np.arange(len(sds)), np.array(sets, int)[~structure] if sets else [])

        def log_density(points: np.ndarray, kept: np.ndarray = kept) -> np.ndarray:
            return likelihood(points @ np.eye(len(sds))[kept]) + stats.norm.logpdf(points, 0, sds[kept]).sum(1)

        evidence, moments[number, 0, kept], moments[number, 1, kept] = weigh(log_density, len(kept), count, 3 * number)
        logs[number] = evidence + log_prior(structure)
    weights = special.softmax(logs)
    mean, square = np.tensordot(weights, moments, 1)
    return weights @ structures, mean, np.sqrt(square - mean**2)


def with_gaps(answers: np.ndarray, share: float, seed: int = 0) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(answers.shape) < share, np.nan, answers)


def rare_categories(inclusion: Any = 0.5, count: int = 20_000) -> tuple[Any, tuple[np.ndarray, ...]]:
    """A model of three items with gaps, one of whose categories has two answers, and its `average_models`."""
    levels, theta = [4, 3, 2], np.array([0.2, -0.8, -9, -0.3, -1.2, -0.6, 0.3, 0.35, 0.0])
    answers = with_gaps(draw(np.random.default_rng(2), levels, theta, 90), 0.05)
    answers[:2, 0] = 3
    model = models.OrdinalNetwork(answers, prior=priors.Normal(0, 3), edge_prior=priors.SpikeAndSlab(0.5, inclusion))

    def log_prior(structure: np.ndarray) -> float:
        kept, dropped = structure.sum(), (~structure).sum()
        if isinstance(inclusion, priors.Beta):
            return special.betaln(inclusion.a + kept, inclusion.b + dropped)
        return kept * np.log(inclusion) + dropped * np.log(1 - inclusion)

    sds = np.repeat([3, 0.5], [6, 3])
    return model, average_models(log_likelihood(answers, levels), sds, [[6], [7], [8]], log_prior, count)


def three_groups(count: int = 20_000) -> tuple[Any, tuple[np.ndarray, ...]]:
    """Of unequal sizes, of which the smallest leaves a category unused, and their `average_models`."""
    generator, levels, theta = np.random.default_rng(1), [3, 2], np.array([-0.2, -1.5, -0.5, 0.5])
    changes = np.array([[0, 0, 0, 0], [0, 0, -0.5, 0.6], [0, -9, 0, 0]])
    parts = [draw(generator, levels, theta + own, size) for own, size in zip(changes, (120, 70, 15), strict=True)]
    likelihoods, (first, second) = [log_likelihood(part, levels) for part in parts], np.vstack(parts).mean(0)
    # From differences in the steps and the coupling to those in the thresholds and the coupling.
    raw = np.array([[1, 0, 0, -second], [1, 1, 0, -2 * second], [0, 0, 1, -first], [0, 0, 0, 1]])
    contrasts = np.array([[-1 / 2, -(12**-0.5)], [1 / 2, -(12**-0.5)], [0, 3**-0.5]])

    def likelihood(points: np.ndarray) -> np.ndarray:
        differences = contrasts @ points[:, 4:].reshape(-1, 2, 4) @ raw.T
        return sum(own(points[:, :4] + differences[:, group]) for group, own in enumerate(likelihoods))

    options = {"prior": priors.Normal(0, 2), "difference_prior": priors.SpikeAndSlab(0.8)}
    model = models.OrdinalNetwork(np.vstack(parts), groups=np.repeat([*"abc"], list(map(len, parts))), **options)
    sets = [[place, place + 4] for place in range(4, 8)]
    return model, average_models(likelihood, np.repeat([2, 0.8], [4, 8]), sets, count=count)
