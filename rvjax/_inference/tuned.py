"""`TunedPlan`: all that a pure fit needs beside its key and its model."""

import textwrap
from typing import Any

import numpy as np

from rvjax._controls.base import Control
from rvjax._core.messages import printable
from rvjax._core.pytree import Array, Pytree
from rvjax._filters.guided import Guide
from rvjax._inference.filtering import Filtering, shapes_of
from rvjax._planning.plan import Plan
from rvjax.models._base import Model
from rvjax.samplers._warm_up import Readaptation

_WIDTH = 100


class TunedPlan(Pytree):
    """What `tune` returns, for `estimate(key, model, plan=plan)`. It is a pytree, and holds no function of yours.

    Attributes:
        parameter_names: Those of the models that it serves.
        warnings: Those of the fit that tuned it.
    """

    static = ("parameter_names", "warnings", "family", "control", "lasting_trouble", "_sizes", "_traits")
    parameter_names: tuple[str, ...]
    warnings: tuple[str, ...]
    family: str  # the name of the model's class
    control: Control
    lasting_trouble: int  # the bits of that fit's status which are about the model's functions, and not its data
    readaptation: Readaptation
    filtering: Filtering | None
    _sizes: Plan
    _traits: tuple[str, ...]  # the sampler's
    _target_mcse: Array | None

    def __init__(self, sizes: Plan, traits: tuple[str, ...], **parts: Any) -> None:
        vars(self).update(parts, _traits=traits, _target_mcse=sizes.target_mcse)
        self._sizes = sizes._replace(target_mcse=None)

    def sizes(self) -> Plan:
        return self._sizes._replace(target_mcse=self._target_mcse)  # type: ignore[arg-type]

    def context(self) -> tuple[str, ...]:
        return "sampled", "planned", *self._traits

    def guide(self) -> Guide | None:
        """That of the data it was tuned on."""
        return None if self.filtering is None else self.filtering.guide

    def applied(self, model: Model, guide: Guide | None) -> Model:
        """With the filter and the grid that were chosen."""
        return model if self.filtering is None else self.filtering.applied(model, guide)

    def check(self, model: Model, num_outputs: int) -> None:
        """Refuses a model of another kind."""
        if (type(model).__name__, model.parameter_names) != (self.family, self.parameter_names):
            raise ValueError(
                f"The plan was tuned for a {self.family} with the parameters {self.parameter_names}, but this is a "
                f"{type(model).__name__} with {model.parameter_names}. Tune a plan for it."
            )
        if self.filtering and shapes_of(model) != self.filtering.shapes:
            raise ValueError(
                "The plan's filter was tuned for a series of another shape. Tune a plan for this one, and pass the "
                "model as it was built, without tuned()."
            )
        if self._target_mcse is not None and np.size(self._target_mcse) not in (1, num_outputs):
            raise ValueError("The plan has a target_mcse for each output of another g. Pass the g that tune was given.")
        self._sizes.sampler.check(model)
        self._sizes.blocks.method.check(model)

    def __repr__(self) -> str:
        title = f"A plan for {self.family}({', '.join(map(printable, self.parameter_names))})."
        lines = (title, *self._sizes.choices, *(f"Warning: {text}" for text in self.warnings))
        return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)
