"""Studies of many groups, with answers that rvjax did not produce. Timings are in pooling.py."""

import functools
import json
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy import interpolate, special

from benchmarks import exact, many
from benchmarks.answers import Answer
from rvjax import models, priors

CLASSROOM_TERMS = "edges + gwdegree(0.5, fixed=TRUE)"
TWELVE_TERMS = (
    "edges + nodematch('sex') + nodematch('club') + nodematch('race') + nodematch('grade') + absdiff('grade')"
    " + nodefactor('sex') + nodefactor('race') + nodefactor('grade')"
)
_LEVELS = {"sex": 2, "club": 2, "race": 3, "grade": 4}
_CLASSROOMS = json.loads((Path(__file__).parent / "answers.json").read_text())["classrooms"]
# The two means and the two sds, to about 0.01 sd.
CLASSROOM_ANSWER = Answer(_CLASSROOMS["mean"], _CLASSROOMS["sd"], 0.01 * np.array(_CLASSROOMS["sd"]))


def classrooms() -> list[np.ndarray]:
    """Twelve generated networks of 11 or 12 nodes."""
    graphs = [nx.empty_graph(size) for size in _CLASSROOMS["sizes"]]
    for graph, ties in zip(graphs, _CLASSROOMS["ties"], strict=True):
        graph.add_edges_from(ties)
    return [nx.to_numpy_array(graph, dtype=int) for graph in graphs]


def classroom_models(rooms: list[np.ndarray] | None = None) -> list[models.ERGM]:
    return [models.ERGM(ties, CLASSROOM_TERMS) for ties in rooms or classrooms()]


def classroom_model(rooms: list[np.ndarray] | None = None) -> models.Hierarchical:
    return models.Hierarchical(classroom_models(rooms), mean_prior=priors.Normal(0, 2))


def classroom_program(likelihood: Any) -> None:
    """`likelihood(thetas)` states the twelve observations."""
    import numpyro
    import numpyro.distributions as dist

    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    sd = numpyro.sample("sd", dist.HalfNormal(1.0).expand([2]).to_event(1))
    with numpyro.plate("rooms", 12):
        standard = numpyro.sample("standard", dist.Normal().expand([2]).to_event(1))
    likelihood(mean[None] + sd[None] * standard)


def _degree_statistics(degrees: np.ndarray) -> np.ndarray:
    return np.stack([degrees / 2, np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** degrees)], -1)


@functools.cache
def _degree_log_z(size: int) -> Any:
    knots = (np.sinh(np.linspace(-3.7, 3.3, 61)) * 0.4 - 0.4, np.sinh(np.linspace(-2.7, 2.7, 31)) * 1.4)
    table = exact.degree_model_log_z(_degree_statistics(np.arange(size)) @ exact.mesh(*knots).T)
    return interpolate.RectBivariateSpline(*knots, table.reshape(61, 31))


def classroom_log_likelihood(ties: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """On the grid of these values of the two coefficients."""
    observed = _degree_statistics(ties.sum(1)).sum(0)
    return observed[0] * first[:, None] + observed[1] * second - _degree_log_z(len(ties))(first, second)


def classroom_ties(size: int, draws: np.ndarray) -> tuple[float, float]:
    """The mean and sd of the number of ties in a room simulated at one of these draws."""
    means, variances = (_degree_log_z(size).ev(*np.transpose(draws), dx=order) for order in (1, 2))
    return means.mean(), np.sqrt(variances.mean() + means.var())


def _kernels(line: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """A normal law on the line for each mean and sd. Each sums to one, however narrow."""
    return special.softmax(-0.5 * ((line - means[:, None]) / sds[:, None]) ** 2, axis=1)


def classroom_answer(rooms: list[np.ndarray]) -> Answer:
    """By quadrature, in the order of `classroom_model`'s parameters."""
    lines = (np.linspace(-8, 6, 421), np.linspace(-10, 10, 501))
    pairs = [exact.mesh(line[::4][np.abs(line[::4]) < 4], (np.arange(30) + 0.5) / 9) for line in lines]
    left, right = (_kernels(line, *pair.T) for line, pair in zip(lines, pairs, strict=True))
    tables = [np.exp((logs := classroom_log_likelihood(ties, *lines)) - logs.max()) for ties in rooms]
    evidences = [np.maximum(left @ table @ right.T, 1e-300) for table in tables]
    first, second = (-(pair**2) @ [1 / 8, 1 / 2] for pair in pairs)
    weights = special.softmax(sum(map(np.log, evidences)) + first[:, None] + second)

    def moments(power: int) -> np.ndarray:
        hyper = np.column_stack([weights.sum(1) @ pairs[0] ** power, weights.sum(0) @ pairs[1] ** power]).ravel()
        sides = ((left * lines[0] ** power, right), (left, right * lines[1] ** power))
        own = [(weights * (a @ x @ b.T) / z).sum() for a, b in sides for x, z in zip(tables, evidences, strict=True)]
        return np.append(hyper, own)

    mean = moments(1)
    sd = np.sqrt(moments(2) - mean**2)
    return Answer(mean.tolist(), sd.tolist(), 0.002 * sd)


def lattices(count: int = 20, seed: int = 0) -> tuple[list[np.ndarray], np.ndarray]:
    """Ising lattices of 12 x 12, and a covariate on which their coupling depends."""
    generator = np.random.default_rng(seed)
    covariate = generator.uniform(-1, 1, count)
    return many.lattices_at(0.25 + 0.1 * covariate + generator.normal(0, 0.04, count), generator), covariate


def lattice_model(data: tuple[list[np.ndarray], np.ndarray]) -> models.Hierarchical:
    unit = priors.Normal(0, 1)
    groups = list(map(models.Ising, data[0]))
    return models.Hierarchical(groups, mean_prior=unit, slope_prior=unit, covariates={"heat": data[1]})


def lattice_answer(data: tuple[list[np.ndarray], np.ndarray]) -> Answer:
    """By quadrature: the mean, the slope, the sd and each coupling."""
    line, points = np.linspace(-0.3, 0.8, 441), exact.grid((0.12, 0.38, 26), (-0.1, 0.3, 25), (0, 0.2, 25))
    logs, own = -(points**2).sum(1) / 2, []
    for spins, covariate in zip(*data, strict=True):
        table = exact.ising_statistics(spins)[1] * line - many.lattice_log_z()(line)
        sums = _kernels(line, points[:, 0] + points[:, 1] * covariate, points[:, 2]) @ (
            special.softmax(table)[:, None] * line[:, None] ** np.arange(3)
        )
        logs += np.log(sums[:, 0])
        own.append(sums[:, 1:] / sums[:, :1])
    mean, square = (special.softmax(logs) @ np.column_stack([points**k, *(x[:, k - 1] for x in own)]) for k in (1, 2))
    return Answer(mean.tolist(), np.sqrt(square - mean**2).tolist())


def schools(count: int, seed: int = 0) -> list[nx.Graph]:
    """Networks of 20 to 30 nodes, with homophily and closure that differ between them."""
    generator, graphs = np.random.default_rng(seed), []
    for size in generator.integers(20, 31, count):
        sex, age = generator.permutation(np.arange(size) % 2), generator.normal(size=size)
        level, homophily, ageing, closure = generator.normal([-3, 0.8, 0.1, 0.5], [0.3, 0.3, 0.1, 0.2])
        logits = level + homophily * (sex[:, None] == sex) + ageing * (age[:, None] + age)
        ties = np.zeros((size, size), int)
        for _ in range(4):
            ties = np.triu(generator.random(ties.shape) < special.expit(logits + 2 * closure * (ties @ ties > 0)), 1)
            ties = (ties | ties.T) * 1
        graphs.append(graph := nx.from_numpy_array(ties, edge_attr=None))
        nx.set_node_attributes(graph, {k: {"sex": "fm"[sex[k]], "age": age[k]} for k in range(size)})
    return graphs


def school_model(graphs: list[nx.Graph]) -> models.Hierarchical:
    return models.Hierarchical([models.ERGM(graph, many.FOUR_TERMS) for graph in graphs])


def _twelve_changes(attributes: np.ndarray) -> np.ndarray:
    """Of `TWELVE_TERMS`, for each dyad of the upper triangle."""
    first, second = (attributes[ends] for ends in np.triu_indices(len(attributes), 1))
    factors = [
        (first[:, k] == x) * 1 + (second[:, k] == x) for k, top in ((0, 2), (2, 3), (3, 4)) for x in range(1, top)
    ]
    return np.column_stack([np.ones(len(first)), first == second, np.abs(first - second)[:, 3], *factors])


def large_networks(count: int = 8, size: int = 60, seed: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each one's attributes, and its independent ties."""
    generator, found = np.random.default_rng(seed), []
    for _ in range(count):
        attributes = np.column_stack([generator.permutation(np.arange(size) % top) for top in _LEVELS.values()])
        theta = generator.normal([-3.6, 0.6, 0.4, 0.5, 0.8, -0.3, 0.1, 0.2, -0.2, 0, 0.1, 0.2], 0.2)
        found.append(
            (attributes, generator.random(size * (size - 1) // 2) < special.expit(_twelve_changes(attributes) @ theta))
        )
    return found


def large_model(data: list[tuple[np.ndarray, np.ndarray]]) -> models.Hierarchical:
    """A gwesp term that is pinned at zero leaves the answer as it is, and rules out the closed form."""
    groups, prior = [], priors.Normal(0, [5] * 12 + [1e-4])
    for attributes, ties in data:
        matrix = np.zeros((len(attributes),) * 2, int)
        matrix[np.triu_indices(len(matrix), 1)] = ties
        nodes = dict(zip(_LEVELS, attributes.T, strict=True))
        groups.append(
            models.ERGM(matrix + matrix.T, f"{TWELVE_TERMS} + gwesp(0.5, fixed=TRUE)", nodes=nodes, prior=prior)
        )
    return models.Hierarchical(groups, varying=groups[0].parameter_names[:12])


def large_answer(data: list[tuple[np.ndarray, np.ndarray]], draws: int = 10_000) -> Answer:
    """By NUTS on the logistic likelihood, in the order of `large_model`'s parameters without the pinned one."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    rows, places = np.unique(np.concatenate([_twelve_changes(x) for x, _ in data]), axis=0, return_inverse=True)
    places = places.reshape(len(data), -1)
    trials = np.array([np.bincount(own, minlength=len(rows)) for own in places])
    totals = np.array([ties @ _twelve_changes(attributes) for attributes, ties in data])

    def program() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 5).expand([12]))
        sd = numpyro.sample("sd", dist.HalfNormal(1).expand([12]))
        thetas = mean + sd * numpyro.sample("standard", dist.Normal().expand([len(data), 12]))
        numpyro.deterministic("all", jnp.concatenate([mean, sd, thetas.T.ravel()]))
        numpyro.factor("ties", (thetas * totals).sum() - (trials * jax.nn.softplus(thetas @ rows.T)).sum())

    mcmc = MCMC(NUTS(program, target_accept_prob=0.9), num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    found = np.asarray(mcmc.get_samples()["all"], float)
    return Answer(
        found.mean(0).tolist(), found.std(0).tolist(), found.std(0) / effective_sample_size(found[None]) ** 0.5
    )
