"""Posterior means and sds of network models, by methods that share no code with rvjax.

`python -m benchmarks.references` prints them, in about half an hour. All use the Normal(0, 5) prior.
"""

import argparse
import itertools

import ergmx
import numpy as np
from scipy import optimize, special

from benchmarks import exact
from benchmarks.problems import FORMULAS

_POOLS, _GRAPHS_PER_COMPONENT = 8, 100_000


def _moments(points: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """The posterior's mean and sd, from an even grid."""
    mean, covariance = exact.grid_moments(points, log_likelihood - (points**2).sum(1) / 50)
    return np.stack([mean, np.sqrt(covariance.diagonal())])


def samplk3() -> np.ndarray:
    """Its 153 pairs are independent, with four states each. It has 56 ties, 15 pairs of them mutual."""
    points = exact.mesh(np.linspace(-5, 1, 400), np.linspace(-3, 7, 400))
    return _moments(points, points @ [56, 15] - 153 * np.log1p(2 * np.exp(points[:, 0]) + np.exp(points @ [2, 1])))


def _statistics(ties: np.ndarray, pairs: np.ndarray, wealth: np.ndarray) -> np.ndarray:
    """Edges, wealth and triangles, from booleans shaped (pairs, graphs)."""
    rows = np.zeros((len(wealth), ties.shape[1]), np.uint16)
    for (tail, head), tie in zip(pairs.tolist(), ties.astype(np.uint16), strict=True):
        rows[tail] |= tie << head
        rows[head] |= tie << tail
    degrees = np.bitwise_count(rows).astype(int)
    closed = (np.bitwise_count(rows[pairs[:, 0]] & rows[pairs[:, 1]]) * ties).sum(0, dtype=int)
    return np.stack([degrees.sum(0) // 2, wealth @ degrees, closed // 3])


def flomarriage(seed: int) -> np.ndarray:
    """Importance sampling of Z(theta) on a grid, from graphs with independent ties, empty to complete."""
    graph, generator = ergmx.datasets.load("flomarriage"), np.random.default_rng(seed)
    wealth, pairs = np.array(graph.vs["wealth"], int), np.array(list(itertools.combinations(range(16), 2)))
    observed = _statistics(np.array(graph.get_adjacency().data, bool)[tuple(pairs.T)][:, None], pairs, wealth)[:, 0]

    joint = wealth[pairs].sum(1)
    levels, slopes = (-2.4, -2, -1.7, -1.4, -1.1, -0.7, 0, 1, 2, 2.7, 3.4, 4.2), (0, 0.007, 0.013, 0.019, 0.027)
    components = np.array([(level - slope * joint.mean(), slope) for level in levels for slope in slopes])
    logits = components[:, :1] + components[:, 1:] * joint
    shape = (len(pairs), _GRAPHS_PER_COMPONENT)
    pool = [_statistics(generator.random(shape, np.float32) < p[:, None], pairs, wealth) for p in special.expit(logits)]
    sizes = (len(pairs) + 1, joint.sum() + 1, 561)
    cells, counts = np.unique(np.ravel_multi_index(np.hstack(pool), sizes), return_counts=True)
    edges, total, triangles = np.unravel_index(cells, sizes)
    log_proposal = np.full(len(cells), -np.inf)
    for (intercept, slope), constant in zip(components, np.logaddexp(0, logits).sum(1), strict=True):
        log_proposal = np.logaddexp(log_proposal, intercept * edges + slope * total - constant)

    # The grid is fine in the triangle coefficient, where the complete graph cuts the posterior off.
    axes = [np.linspace(-6.5, 0.7, 61), np.linspace(-0.018, 0.048, 45), np.arange(-5, 0.8, 0.004)]
    by_edges, by_triangles = np.outer(axes[0], np.arange(sizes[0])), np.outer(np.arange(sizes[2]), axes[2])
    log_z = np.empty([len(axis) for axis in axes])
    for column, slope in enumerate(axes[1]):
        # The shift of 4 for each edge keeps every factor within the range of a double.
        weights = counts * np.exp(slope * total - log_proposal - 4 * edges)
        table = np.bincount(edges * sizes[2] + triangles, weights, sizes[0] * sizes[2]).reshape(sizes[0], -1)
        log_z[:, column] = np.log(np.exp(by_edges + 4 * np.arange(sizes[0]) - 250) @ table @ np.exp(by_triangles))
    points = exact.mesh(*axes)
    return _moments(points, points @ observed - log_z.ravel())


def faux_mesa_high(seed: int) -> np.ndarray:
    """Importance sampling of Z(theta) on a grid, from long ergmx simulations at 32 thetas around the posterior."""
    graph, formula = ergmx.datasets.load("faux.mesa.high"), FORMULAS["faux.mesa.high"]
    observed, generator = np.array(list(ergmx.summary_stats(graph, formula).values())), np.random.default_rng(seed)

    def simulate(theta: np.ndarray) -> np.ndarray:
        options = {"output": "stats", "burnin": 500_000, "interval": 30_000, "seed": int(generator.integers(2**31))}
        return np.asarray(ergmx.simulate(graph, formula, theta, 600, **options)) - observed

    centre = np.array([-6.2, 2.0, 1.24])  # near the maximum-likelihood estimate
    root = np.linalg.cholesky(np.linalg.inv(np.cov(simulate(centre).T)))
    noise = generator.normal(size=(16, 3))
    thetas = centre + np.vstack([noise, -noise]) @ root.T
    pool = np.vstack([simulate(theta) for theta in thetas])

    # Reverse logistic regression (Geyer, 1994) finds the constants of the mixture that the pool came from.
    def loss(constants: np.ndarray) -> tuple[float, np.ndarray]:
        logits = pool @ thetas.T - constants
        value = special.logsumexp(logits, 1).mean() + constants.mean()
        return value, 1 / len(thetas) - special.softmax(logits, 1).mean(0)

    constants = optimize.minimize(loss, np.zeros(len(thetas)), jac=True, options={"gtol": 1e-8}).x
    log_mixture = special.logsumexp(pool @ thetas.T - constants, 1)
    points = centre + exact.mesh(*[np.linspace(-5.5, 5.5, 23)] * 3) @ root.T
    return _moments(points, -np.array([special.logsumexp(pool @ point - log_mixture) for point in points]))


if __name__ == "__main__":
    simulated = {"flomarriage": flomarriage, "faux.mesa.high": faux_mesa_high}
    parser = argparse.ArgumentParser("python -m benchmarks.references", description=__doc__)
    parser.add_argument("--only", choices=["samplk3", *simulated])
    only = parser.parse_args().only
    np.set_printoptions(precision=8, suppress=True)
    if only in (None, "samplk3"):
        print("samplk3: mean {}, sd {}".format(*samplk3()))
    for name, method in simulated.items():
        if only in (None, name):
            pools = np.array([method(seed) for seed in range(_POOLS)])
            error = pools[:, 0].std(0, ddof=1) / _POOLS**0.5
            print("{}: mean {}, sd {}, standard error {}".format(name, *pools.mean(0), error))
