"""The planner's choice of a filter, and the JSON in which a checkpoint keeps it."""

from typing import Any, NamedTuple

import numpy as np

from rvjax._core.pytree import float_dtype
from rvjax._filters.base import Filter
from rvjax._filters.guided import Guide, Guided, Path


class FilterChoice(NamedTuple):
    """None leaves a part as the model was built."""

    filter: Filter | None = None
    num_particles: int | None = None
    grid: tuple[int, ...] | None = None  # an SDE's steps in each gap
    has_score: bool = True
    start: tuple[np.ndarray, np.ndarray] | None = None  # the posterior's mean, and a root of its covariance
    notes: tuple[str, ...] = ()


def read_choice(stored: dict[str, Any] | None) -> FilterChoice | None:
    if stored is None:
        return None
    choice = FilterChoice(
        num_particles=stored.get("num_particles"),
        grid=tuple(stored.get("grid") or ()) or None,
        has_score=stored.get("has_score", True),
        notes=tuple(stored.get("notes", ())),
    )
    if "guide" in stored:
        states, inputs, passes = stored["guide"]
        path = Path(np.array(states, float_dtype()), np.array(inputs, float_dtype()))
        choice = choice._replace(filter=Guided(Guide(path, np.int32(passes))))
    if "start" in stored:
        mean, root = stored["start"]
        choice = choice._replace(start=(np.array(mean, float_dtype()), np.array(root)))
    return choice


def write_choice(choice: FilterChoice | None) -> dict[str, Any] | None:
    if choice is None or choice.num_particles is None:
        return None if choice is None else {}
    stored: dict[str, Any] = {
        "num_particles": choice.num_particles,
        "has_score": choice.has_score,
        "notes": list(choice.notes),
    }
    if isinstance(choice.filter, Guided):
        path, passes = choice.filter.guide
        stored["guide"] = [*(part.tolist() for part in path), int(passes)]
        stored["grid"] = choice.grid and list(choice.grid)
    return stored if choice.start is None else stored | {"start": [part.tolist() for part in choice.start]}
