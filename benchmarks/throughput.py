"""The simulators and the regression beside their peers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row, figure, first_and_best, isolated, peak_megabytes, timed

HEADER = ("work", "peer", "rvjax", "ratio", "rvjax compile seconds")
GWESP, GWESP_THETA = "edges + gwesp(0.5, fixed=TRUE)", [-3.0, 0.8]


def _updates(name: str, theta: list[float], per_sweep: int, sweeps: int) -> tuple[float, float]:
    """Updates per second at K = 512, and seconds to compile."""
    import jax

    model, key = problems.model(name), jax.random.key(0)
    cold, warm = first_and_best(
        lambda: model.simulate_statistics(key, theta, 512, num_sweeps=sweeps).block_until_ready()
    )
    return 512 * sweeps * per_sweep / warm, cold - warm


def lattice_updates() -> tuple[float, float, float]:
    import mcising

    simulation = mcising.IsingSimulation(16, 1.0, 0.0, 0.0, 0.0, 0)
    peer = 256 * 200_000 / first_and_best(lambda: simulation.sweep(200_000, temperature=1 / 0.43))[1]
    return peer, *_updates("lattice", [0.43], 256, 10_000)


def dyad_updates() -> tuple[float, float, float]:
    import ergmx

    graph, formula, theta = problems.graph("Gamaneg"), problems.FORMULAS["Gamaneg"], ANSWERS["Gamaneg"].mean
    seconds = first_and_best(
        lambda: ergmx.simulate(graph, formula, theta, 1, output="stats", burnin=3_000_000, interval=1)
    )[1]
    return 3_000_000 / seconds, *_updates("Gamaneg", theta, 120, 2000)


def gwesp_draws() -> tuple[float, float, float]:
    """Effective draws of the slower statistic per second, after burn-in on both sides."""
    import arviz
    import ergmx
    import jax
    import jax.numpy as jnp
    import networkx

    import rvjax

    graph = networkx.gnm_random_graph(36, 115, seed=1)
    model = rvjax.models.ERGM(graph, GWESP)

    @jax.jit
    def trace(key: jax.Array) -> jax.Array:
        simulator = model.simulator(key, jnp.tile(jnp.array(GWESP_THETA), (model.describe().batch_size, 1)))

        def step(state: Any, index: jax.Array) -> tuple[Any, jax.Array]:
            state = simulator.sweep(state, index)
            return state, simulator.statistics(state)

        return jax.lax.scan(step, simulator.start(jnp.zeros(model.describe().batch_size, int)), jnp.arange(300))[1]

    def effective(chains: np.ndarray) -> float:
        return min(float(arviz.ess(column, method="mean")) for column in np.moveaxis(chains, 2, 0))

    (_, cold), (ours, warm) = (timed(lambda: np.asarray(trace(np.uint32([0, 1])))) for _ in range(2))
    theirs, seconds = timed(
        lambda: ergmx.simulate(graph, GWESP, GWESP_THETA, 20_000, output="stats", interval=300, seed=0)
    )
    return (
        effective(np.asarray(theirs)[None]) / seconds,
        effective(ours[20:].swapaxes(0, 1)) / (warm * 280 / 300),
        cold - warm,
    )


def _million_draws() -> tuple[np.ndarray, np.ndarray]:
    draws = np.log(np.random.default_rng(0).standard_gamma(3, (1_000_000, 10), np.float32))
    return draws, 3 - np.exp(draws)


def numpy_regression() -> tuple[float, np.ndarray]:
    draws, scores = _million_draws()

    def fit() -> np.ndarray:
        x, u = draws.T.copy(), scores.T.copy()
        pairs = [2 * (i == j) + x[i] * u[j] + x[j] * u[i] for i in range(10) for j in range(i, 10)]
        return np.linalg.lstsq(np.array([np.ones_like(x[0]), *u, *pairs]).T, draws)[0][0]

    mean, seconds = min((timed(fit) for _ in range(2)), key=lambda pair: pair[1])
    return seconds, mean


def rvjax_regression(whole: bool) -> tuple[float, float, float, np.ndarray]:
    """Phi and the controlled values, or the whole of `reduce_variance` with its checks and error bars."""
    import jax

    import rvjax
    from rvjax._result.reduce import _fit

    (draws, scores), control = _million_draws(), rvjax.Polynomial(2, fit="least_squares")

    def fit() -> np.ndarray:
        if whole:
            return np.asarray(rvjax.reduce_variance(draws, scores, control=control).mean)
        fitted = jax.device_get(_fit(control, False, draws[None], scores[None], draws[None], None, None))
        return fitted.offset + fitted.peak * fitted.fit.controlled.mean(0)

    return *first_and_best(fit), peak_megabytes(), fit()


def simulators() -> Iterator[Row]:
    for work, peer, function, unit in (
        ("16 x 16 Ising, million updates per second, one core", "mcising", lattice_updates, 1e6),
        ("Gamaneg, million dyad updates per second, one core", "ergmx", dyad_updates, 1e6),
        ("gwesp on 36 nodes, effective draws per second, one core", "ergmx", gwesp_draws, 1),
    ):
        theirs, ours, compiling = isolated(function, cores=1)
        yield work, f"{peer} {figure(theirs / unit)}", figure(ours / unit), figure(ours / theirs), f"{compiling:.1f}"


def regression() -> Iterator[Row]:
    theirs, expected = isolated(numpy_regression)
    for work, whole in (
        ("phi for 1e6 draws, 10 parameters, degree 2", False),
        ("the same with error bars and checks", True),
    ):
        cold, warm, megabytes, mean = isolated(rvjax_regression, whole)
        np.testing.assert_allclose(mean, expected, atol=1e-5)
        ours = f"{warm:.2f} s, {megabytes:.0f} MB"
        yield work, f"NumPy lstsq {theirs:.2f} s", ours, figure(theirs / warm), f"{cold - warm:.1f}"


SUITES = {"simulators": (HEADER, simulators), "regression": (HEADER, regression)}
