"""Statistics and change statistics of given graphs, in double precision on the host."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.compilation import QuickJit
from rvjax._core.hardware import host_device
from rvjax._core.settings import enable_x64
from rvjax._networks.terms.bitgraph import Graphs, OwnDyads, pack_both
from rvjax._networks.terms.statistics import Statistic

CHUNK = 4096


@contextlib.contextmanager
def precisely() -> Iterator[None]:
    with enable_x64(True), jax.default_device(host_device()):
        yield


@QuickJit
def _evaluate(statistics: tuple[Statistic, ...], rows: tuple[jax.Array, ...], dyads: jax.Array | None) -> jax.Array:
    if dyads is None:
        graphs = Graphs(tuple(side[..., None] for side in rows), jnp.float64)
        return jnp.concatenate([statistic.total(graphs).reshape(-1) for statistic in statistics])
    view = OwnDyads(rows, dyads[0], dyads[1], jnp.float64)
    return jnp.concatenate([jnp.broadcast_to(x.change(view), (x.width, *view.tie.shape)) for x in statistics]).T


def totals(statistics: tuple[Statistic, ...], adjacency: np.ndarray, directed: bool) -> np.ndarray:
    with precisely():
        return np.asarray(_evaluate(statistics, pack_both(adjacency, directed), None))


def changes(statistics: tuple[Statistic, ...], adjacency: np.ndarray, directed: bool, dyads: np.ndarray) -> np.ndarray:
    """(dyads, the statistics' widths), for `dyads` shaped (2, any)."""
    rows = pack_both(adjacency, directed)
    count = dyads.shape[1]
    chunk = min(CHUNK, adjacency.size)
    padded = np.pad(dyads, ((0, 0), (0, -count % chunk)), mode="edge").astype(np.int32)
    with precisely():
        parts = [_evaluate(statistics, rows, padded[:, first : first + chunk]) for first in range(0, count, chunk)]
        return np.concatenate(parts)[:count]


def list_dyads(where: np.ndarray, directed: bool) -> np.ndarray:
    """(2, dyads) from a boolean matrix, each undirected dyad once."""
    return np.array(np.nonzero(where if directed else np.triu(where)), np.int32)


def probe_changes(statistics: tuple[Statistic, ...], free: np.ndarray, directed: bool) -> np.ndarray:
    """Change statistics on random graphs of many densities, to tell apart terms that the data do not."""
    generator = np.random.default_rng(0)
    dyads = list_dyads(free, directed)
    parts = []
    for degree in (0.5, 1.5, 3, 6, 12, 24):
        sociality = generator.uniform(0.2, 1.8, len(free))
        ties = generator.random(free.shape) < np.outer(sociality, sociality) * degree / len(free)
        ties = free & (ties if directed else np.triu(ties) | np.triu(ties).T)
        sample = generator.permutation(dyads.shape[1])[:CHUNK]
        parts.append(changes(statistics, ties, directed, dyads[:, sample]))
    return np.concatenate(parts)


def compress(design: np.ndarray, ties: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pseudo-likelihood's data as rows of change statistics, with counts of ties and of gaps.

    Small networks keep a row per dyad, and large ones pad their distinct rows to a power of two, so
    that other data of the same size reuse compiled code.
    """
    if len(design) <= 2048:
        return design, ties * 1.0, 1.0 - ties
    order = np.lexsort(design.T)
    starts = np.flatnonzero(np.append(True, np.diff(design[order], axis=0).any(1)))
    padding = 2 ** int(np.ceil(np.log2(max(len(starts), 256)))) - len(starts)
    counts = (np.pad(np.add.reduceat(side[order] * 1.0, starts), (0, padding)) for side in (ties, ~ties))
    return np.pad(design[order[starts]], ((0, padding), (0, 0))), next(counts), next(counts)


def fit_logistic(rows: np.ndarray, offsets: np.ndarray, ties: Any, gaps: Any) -> np.ndarray:
    """Roughly the best coefficients for these counts of tied and untied dyads. A weak ridge keeps them finite."""
    from scipy import optimize, special

    units = np.maximum(np.abs(rows).max(0), 1e-30)
    rows, ties, gaps = rows / units, np.asarray(ties, float), np.asarray(gaps, float)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logit = rows @ beta + offsets
        value = ties @ np.logaddexp(0, -logit) + gaps @ np.logaddexp(0, logit) + beta @ beta / 50
        return value, rows.T @ ((ties + gaps) * special.expit(logit) - ties) + beta / 25

    return optimize.minimize(loss, np.zeros(len(units)), jac=True, method="L-BFGS-B").x / units
