"""Checks that the header and the arrays of a checkpoint fit each other."""

import collections
import math
from typing import Any

import numpy as np


def _is_text(items: Any) -> bool:
    return type(items) is list and all(type(item) is str for item in items)


def check_checkpoint(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Raises a ValueError that gives the cause, or a KeyError for a missing part."""
    names, settings, loops = header["parameter_names"], header["settings"], header["loops"]
    texts = [*header["inputs"].values(), *settings.values()]
    if not (_is_text(names) and _is_text(texts) and type(loops) is list and type(header["choices"]) is dict):
        raise ValueError("its header has an entry of the wrong type")
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise ValueError("an array does not hold numbers")
    if arrays["probe"].ndim != 1 or not arrays["probe"].size or arrays["probe_point"].shape != (len(names),):
        raise ValueError("its probe of the model is not a vector")
    held = collections.Counter(name.partition("/")[0] for name in arrays if name[:1].isdigit())
    if set(held) != set(map(str, range(len(loops)))):
        raise ValueError("its arrays belong to other loops than it lists")

    for index, loop in enumerate(loops):
        done, total, leaves = counts = loop["done"], loop["total"], loop["leaves"]
        if not (type(loop["stage"]) is str and _is_text(loop["buffers"]) and all(type(n) is int for n in counts)):
            raise ValueError(f"loop {index} has an entry of the wrong type")
        if not 0 < done <= total or leaves < 0 or leaves + len(loop["buffers"]) != held[str(index)]:
            raise ValueError(f"loop {index} has impossible counts")
        carry = [arrays[f"{index}/carry/{leaf}"].shape for leaf in range(leaves)]
        buffers = {name: arrays[f"{index}/{name}"].shape for name in loop["buffers"]}
        fits = True
        if loop["stage"] == "scores":
            fits = not carry and _fits_scores(buffers, len(names))
        elif loop["stage"].startswith(("warm-up", "sampling")):
            chains = int(settings.get("num_chains", buffers["draws"][1]))
            # The positions may be split into groups of chains.
            has_positions = (chains, len(names)) in [(math.prod(shape[:-1]), *shape[-1:]) for shape in carry]
            fits = has_positions and _fits_draws(buffers, (total, chains, len(names)))
        if not fits:
            raise ValueError(f"the arrays of loop {index} do not have the shapes that its header implies")


def _fits_scores(buffers: dict[str, tuple[int, ...]], num_parameters: int) -> bool:
    rows = buffers["final"][0]
    return rows > 0 and all(
        shape == (rows, num_parameters) if name in ("final", "early") else shape[0] == rows
        for name, shape in buffers.items()
    )


def _fits_draws(buffers: dict[str, tuple[int, ...]], grid: tuple[int, int, int]) -> bool:
    """`grid` is (draws, chains, parameters)."""
    expected = {"draws": grid, "free": grid, "scores": grid, "rate": grid[:2]}
    return (
        min(grid) > 0
        and {"draws", "rate"} <= set(buffers)
        and all(shape[:2] == grid[:2] and shape == expected.get(name, shape) for name, shape in buffers.items())
    )
