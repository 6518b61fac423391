"""What the engine asks of any model about its filter and its grid."""

from rvjax.models._base import Model
from rvjax.models._discretisation import Discretisation


def as_built(model: Model) -> Model:
    """Without the planner's choices, which is how a checkpoint knows it."""
    return model.untuned()


def open_grid(model: Model) -> Discretisation | None:
    """That of a model with bridges, if the user left it open."""
    return model.discretisation()
