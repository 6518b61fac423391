"""Posterior answers that rvjax did not produce, for the benchmarks and the tests."""

from typing import Any, NamedTuple


class Answer(NamedTuple):
    mean: list[float]
    sd: list[float]
    accuracy: Any = 0.0  # the standard error of the mean
    log_evidence: float | None = None


ANSWERS = {
    # From the recursions in exact.py.
    "Gamaneg": Answer([-0.85656, -0.046629], [0.84060, 0.12001], log_evidence=-73.3054),
    "lattice": Answer([0.434550], [0.029088], log_evidence=-108.1842),
    # From quadrature_mean in sir_nuts.py.
    "SIR": Answer([0.505335, 0.240726], [0.01796, 0.00862], 1e-6),
    # From references.py.
    "samplk3": Answer([-2.15625604, 2.26823705], [0.21769, 0.48068]),
    "flomarriage": Answer([-2.56277, 0.0116268, -0.51747], [0.56596, 0.0051297, 0.59765], [2e-4, 2e-6, 3e-4]),
    "faux.mesa.high": Answer([-6.21695, 1.99308, 1.23979], [0.1472, 0.1741, 0.0824], [0.00041, 0.00062, 0.00023]),
}
