"""`python -m rvjax` estimates one of the paper's examples and prints the table."""

import argparse
from collections.abc import Sequence

import jax

from rvjax import datasets, estimate, models

_EXAMPLES = {
    "gamaneg": lambda: models.ERGM(datasets.gamaneg(), "edges + kstar(2)"),
    "ising": lambda: models.Ising(datasets.ising()),
    "exponential": lambda: models.Exponential(1.0),
    "sir": lambda: models.SIR(*datasets.sir(), population=1000, num_latent=5),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m rvjax", description="Estimates one of the paper's examples.")
    parser.add_argument("example", nargs="?", default="gamaneg", type=str.lower, choices=_EXAMPLES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    print(estimate(jax.random.key(options.seed), _EXAMPLES[options.example]()))


if __name__ == "__main__":
    main()
