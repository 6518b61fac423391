"""The data of the paper's examples, and a questionnaire."""

import csv
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.extras import require
from rvjax._networks.network import Network

__all__ = ["boredom", "gamaneg", "ising", "sir"]


class _Series(NamedTuple):
    times: np.ndarray
    observations: np.ndarray


def _rows(name: str) -> list[list[str]]:
    return list(csv.reader(resources.files(__name__).joinpath(name).read_text("utf-8").splitlines()))


def boredom() -> Any:
    """A DataFrame of 986 people: their `language`, "en" or "fr", and the Short Boredom Proneness Scale, from 1 to 7.

    From Martarelli and others (2023), https://osf.io/qhux8, as the R package bgms lays them out. The licence is
    CC BY 4.0, https://creativecommons.org/licenses/by/4.0/.
    """
    with resources.files(__name__).joinpath("boredom.csv").open(encoding="utf-8") as file:
        return require("pandas", "pandas").read_csv(file)


def gamaneg() -> Network:
    """Enmity among 16 Gahuku-Gama subtribes: 29 ties, and one subtribe with none.

    Recorded by K. E. Read (1954), Cultures of the Central Highlands, New Guinea.
    """
    nodes = tuple(name for (name,) in _rows("gamaneg_nodes.csv")[1:])
    adjacency = np.zeros((len(nodes), len(nodes)), bool)
    for tail, head in _rows("gamaneg_edges.csv")[1:]:
        adjacency[nodes.index(tail), nodes.index(head)] = True
    return Network(adjacency | adjacency.T, nodes)


def ising() -> np.ndarray:
    """A 16 x 16 lattice of -1 and +1: a perfect sample at coupling 0.4 with the paper's statistic, 294."""
    return np.array(_rows("ising16.csv"), dtype=int)


def sir() -> _Series:
    """`(times, observations)`: 20 proportions of susceptible and infected, simulated at rates (0.5, 0.25).

    The population is 1,000.
    """
    table = np.array(_rows("sir.csv")[1:], dtype=float)
    return _Series(table[:, 0], table[:, 1:])
