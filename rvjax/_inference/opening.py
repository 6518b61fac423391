"""Opens a call that runs on the host: its checkpoint, its model's pilots, and its one plan."""

from typing import Any, NamedTuple

from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import Prepared, prepare
from rvjax._inference.resume import SIZES, recall
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._storage import formats
from rvjax._storage.archive import FilePath
from rvjax._storage.checkpoint import Checkpoint
from rvjax.models._base import Model


class Call(NamedTuple):
    """One that is planned, and has written nothing yet."""

    checkpoint: Checkpoint | None
    prepared: Prepared
    plan: Plan
    samples: bool

    def open(self, **settings: Any) -> tuple[Model, Plan, Monitor]:
        """A checkpoint must match these `settings`, and those that decide any draws which the call makes."""
        (model, choices, words), plan = self.prepared, self.plan
        if self.samples:
            settings |= {"sampler": plan.sampler} | {name: getattr(plan.sampling, name) for name in SIZES}
        if saved := self.checkpoint:
            saved.begin(choices, init=plan.sampling.init, **settings)
        uses_scores = formats.keeps_scores(saved) and plan.uses_sampler_scores
        return model, plan._replace(uses_sampler_scores=uses_scores, choices=plan.choices + words), Monitor(saved)


def plan_call(model: Model, request: Request, path: FilePath | None, interval: float) -> Call:
    request, samples = request.checked(model), request.num_points is None
    recalled = recall(path, interval, model, request.init)
    prepared = prepare(recalled.model, recalled.choices, samples)
    plan = make_plan(prepared.model, request._replace(recalled=recalled.defaults))
    return Call(recalled.checkpoint, prepared, plan, samples)
