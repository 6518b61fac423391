"""What each way to simulate gives on one core: lattice updates, cluster moves, and dense against sparse networks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from benchmarks.harness import Row, figure, first_and_best, isolated, timed
from rvjax.models._base import Family

_SIDE, _COUPLING = 128, 0.4313
_GWESP = "edges + gwesp(0.25, fixed=TRUE)"
MOVE_TERMS = (
    "mutual",
    "gwesp(0.5, fixed=TRUE)",
    "gwesp(0.5)",
    "gwnsp(0.5, fixed=TRUE, type='OSP')",
    "cycle(4)",
    "ttriple('g')",
    "mutual + sender(nodes=1:40)",
)
NETWORKS = (
    (200, 1600, "edges + kstar(2)"),
    (100, 200, "edges + gwdegree(0.5, fixed=TRUE)"),
    (400, 800, "edges + gwdegree(0.5, fixed=TRUE)"),
    (60, 120, "edges + triangle"),
    (24, 44, _GWESP),
    (60, 116, _GWESP),
)


def _trace(model: Any, theta: Any, replicas: int, stride: int, count: int) -> tuple[np.ndarray, float]:
    """Statistics (count, replicas, any) after every `stride` sweeps, and the seconds that they took once compiled."""
    import jax
    import jax.numpy as jnp

    def run(model: Any, thetas: jax.Array) -> jax.Array:
        simulator = model.simulator(jnp.zeros(2, jnp.uint32), thetas)

        def step(state: Any, index: jax.Array) -> tuple[Any, jax.Array]:
            state = simulator.advance(state, stride * index, stride)
            return state, simulator.statistics(state)

        return jax.lax.scan(step, simulator.start(jnp.zeros(replicas, int)), jnp.arange(count))[1]

    thetas = np.tile(np.float32(theta), (replicas, 1))
    compiled = jax.jit(run).lower(model, thetas).compile()
    return timed(lambda: np.asarray(compiled(model, thetas), float))


def _effective_per_second(trace: np.ndarray, seconds: float) -> float:
    """Of the slowest statistic, leaving out the first eighth and its time."""
    import arviz

    kept = trace[len(trace) // 8 :]
    white = kept @ linalg.eigh(np.atleast_2d(np.cov(kept.reshape(-1, kept.shape[2]).T)))[1]
    return min(float(arviz.ess(column, method="mean")) for column in white.T) / (seconds * 7 / 8)


def lattice_rates() -> dict[str, float]:
    import jax

    from rvjax import models

    generator = np.random.default_rng(0)
    spins, colours = generator.random((_SIDE, _SIDE)) < 0.5, generator.integers(6, size=(_SIDE, _SIDE))
    cases = {
        "Ising, free boundary": (models.Ising(spins), [0.43], 2000),
        "Ising, periodic": (models.Ising(spins, boundary="periodic"), [0.43], 2000),
        "Ising, a tenth masked": (models.Ising(spins, mask=generator.random(spins.shape) < 0.1), [0.43], 2000),
        "Autologistic, two covariates": (
            models.Autologistic(spins, generator.normal(size=(*spins.shape, 2))),
            [0, 0.1, 0.1, 0.3],
            200,
        ),
        "Potts, six colours": (models.Potts(colours), [1.0], 200),
    }

    def rate(model: Any, theta: list[float], sweeps: int) -> float:
        def run() -> Any:
            return model.simulate_statistics(jax.random.key(0), theta, 32, num_sweeps=sweeps).block_until_ready()

        return spins.size * 32 * sweeps / first_and_best(run)[1]

    return {name: rate(*case) for name, case in cases.items()}


def _swendsen_wang(count: int) -> np.ndarray:
    """With SciPy's compiled labelling of clusters, which a loop in JAX would not beat."""
    generator, index = np.random.default_rng(0), np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    tails, heads = np.tile(index.ravel(), 2), np.concatenate([np.roll(index, 1, axis).ravel() for axis in (0, 1)])
    spins, trace = np.ones(index.size, bool), np.zeros((count, 1, 1))
    for step in range(count):
        alike = spins[tails] == spins[heads]
        trace[step], bonds = alike.sum(), alike & (generator.random(len(tails)) > np.exp(-2 * _COUPLING))
        graph = sparse.coo_array((bonds[bonds], (tails[bonds], heads[bonds])), (index.size, index.size))
        clusters, labels = csgraph.connected_components(graph, directed=False)
        spins = (generator.random(clusters) < 0.5)[labels]
    return trace


def near_critical() -> tuple[float, float]:
    from benchmarks.real_size import torus

    packed = _trace(torus(np.eye(_SIDE)), [_COUPLING], 32, 50, 1000)
    return _effective_per_second(*packed), _effective_per_second(*timed(lambda: _swendsen_wang(3000)))


def network_rates() -> list[tuple[float, float, bool]]:
    import networkx

    from rvjax import models
    from rvjax.samplers._start import laplace

    rows = []
    for nodes, ties, formula in NETWORKS:
        graph = networkx.gnm_random_graph(nodes, ties, seed=0)
        dense, scalar, chosen = (models.ERGM(graph, formula, simulator=kind) for kind in ("dense", "sparse", "auto"))
        theta = laplace(dense, None).mean
        rates = (
            _effective_per_second(*_trace(*run)) for run in ((dense, theta, 32, 1, 40), (scalar, theta, 4, 1, 600))
        )
        rows.append((*rates, chosen.describe().family is Family.SPARSE_NETWORK))
    return rows


def move_costs(count: int) -> list[float]:
    """Nanoseconds for a sparse move, on a directed graph of mean out-degree 3 that the coefficients keep so."""
    import jax
    import networkx

    from rvjax import models

    graph, costs = networkx.gnm_random_graph(count, 3 * count, seed=0, directed=True), []
    for term in MOVE_TERMS:
        model = models.ERGM(graph, f"edges + {term}", nodes={"g": np.arange(count) % 3}, simulator="sparse")
        theta, sweeps = np.zeros(len(model.parameter_names)), 100_000 // count
        theta[0], theta[model.curves().decays] = np.log(3 / count), 0.5

        def run(model: Any = model, theta: np.ndarray = theta, sweeps: int = sweeps) -> Any:
            return model.simulate_statistics(jax.random.key(0), theta, 1, num_sweeps=sweeps).block_until_ready()

        costs.append(first_and_best(run, 2)[1] * 1e9 / (sweeps * 10 * count))
    return costs


def moves() -> Iterator[Row]:
    for term, small, large in zip(MOVE_TERMS, *(isolated(move_costs, n, cores=1) for n in (120, 1200)), strict=True):
        yield f"a sparse move with `{term}`", f"{figure(small)} ns on 120 nodes, {figure(large)} on 1,200"


def lattices() -> Iterator[Row]:
    for name, rate in isolated(lattice_rates, cores=1).items():
        yield f"128 x 128 {name}", f"{figure(rate / 1e6)} million updates per second"
    packed, clusters = isolated(near_critical, cores=1)
    yield (
        f"128 x 128 torus at coupling {_COUPLING}",
        f"{figure(packed)} effective draws per second; Swendsen-Wang cluster moves give {figure(clusters)}",
    )


def networks() -> Iterator[Row]:
    for (nodes, ties, formula), (dense, scalar, is_sparse) in zip(
        NETWORKS, isolated(network_rates, cores=1), strict=True
    ):
        yield (
            f"{nodes} nodes, {ties:,} ties, {formula.split(' + ')[1].split('(')[0]}",
            f"{figure(dense)} effective draws per second if dense, {figure(scalar)} if sparse; "
            f"auto takes {'sparse' if is_sparse else 'dense'}",
        )


HEADER = ("simulator, on one core", "result")
SUITES = {"lattices": (HEADER, lattices), "dense-or-sparse": (HEADER, networks), "sparse-moves": (HEADER, moves)}
