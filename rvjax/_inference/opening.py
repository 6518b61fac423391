"""Opens a call that runs on the host: its checkpoint, its model's pilots, and its one plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rvjax._core.pytree import Array
from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import prepare
from rvjax._inference.resume import keeps_sampler_scores, open_checkpoint, recall
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model


class Opened(NamedTuple):
    model: Model
    plan: Plan
    monitor: Monitor


def open_call(
    key: Array,
    model: Model,
    request: Request,
    path: FilePath | None,
    interval: float,
    settings: Callable[[Plan], dict[str, Any]],
) -> Opened:
    """`settings` gives those that a checkpoint must match."""
    recalled = recall(path, model)
    model, choices, words = prepare(recalled.model, recalled.choices, samples=request.num_points is None)
    plan = make_plan(model, request._replace(recalled=recalled.defaults))
    saved = open_checkpoint(path, interval, recalled.model, choices, plan.sampling.init, key=key, **settings(plan))
    uses_scores = keeps_sampler_scores(model, saved) and plan.uses_sampler_scores
    return Opened(model, plan._replace(uses_sampler_scores=uses_scores, choices=plan.choices + words), Monitor(saved))
