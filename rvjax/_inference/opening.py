"""Opens a call that runs on the host: its checkpoint, its model's pilots, and its one plan."""

from typing import Any, NamedTuple

from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import Prepared, prepare
from rvjax._inference.resume import SIZES, Recalled, keeps_sampler_scores, open_checkpoint, recall
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model


class Call(NamedTuple):
    """One that is planned, and has written nothing yet."""

    path: FilePath | None
    recalled: Recalled
    prepared: Prepared
    plan: Plan
    samples: bool

    def open(self, interval: float, **settings: Any) -> tuple[Model, Plan, Monitor]:
        """A checkpoint must match these `settings`, and those that decide any draws which the call makes."""
        (model, choices, words), plan = self.prepared, self.plan
        if self.samples:
            settings |= {"sampler": plan.sampler} | {name: getattr(plan.sampling, name) for name in SIZES}
        saved = open_checkpoint(self.path, interval, self.recalled.model, choices, plan.sampling.init, **settings)
        uses_scores = keeps_sampler_scores(model, saved) and plan.uses_sampler_scores
        return model, plan._replace(uses_sampler_scores=uses_scores, choices=plan.choices + words), Monitor(saved)


def plan_call(model: Model, request: Request, path: FilePath | None) -> Call:
    request, samples = request.checked(model), request.num_points is None
    recalled = recall(path, model)
    prepared = prepare(recalled.model, recalled.choices, samples)
    return Call(
        path, recalled, prepared, make_plan(prepared.model, request._replace(recalled=recalled.defaults)), samples
    )
