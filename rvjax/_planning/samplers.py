"""Which sampler a model gets, and how each one's runs are sized. A sampler with no row gets the usual rules."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from rvjax._planning import sizes
from rvjax.models._base import Description, Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.samplers import Exchange, Hamiltonian, Langevin, Metropolis, PseudoMarginal, Selection
from rvjax.samplers._base import Sampler
from rvjax.scores import Persistent
from rvjax.scores._base import ScoreMethod


class Rules(NamedTuple):
    is_best: Callable[[Model, Description, int, bool], bool] = lambda *_: True  # unless an earlier row is
    size_run: Callable[[Description, int], sizes.Sizes] = sizes.default_sizes
    # In place of `sizes.brief_sizes`, for steps whose size follows from the run's length. They are never thinned more.
    size_brief_run: Callable[[Description, int], sizes.Sizes] | None = None
    knows_curvature: bool = False  # from its start, so that few draws suffice to correct it
    own_score: ScoreMethod | None = None  # the method whose simulations its steps make anyway
    sweep_factor: int = 1  # on the longest simulation
    chunk_size: int = 32
    max_extension: int = 2  # the factor by which doubling may lengthen a run that has nearly converged
    fallback: Sampler | None = None  # for a posterior that proves too rough, where the sampler was not asked for


RULES: dict[type[Sampler], Rules] = {
    Langevin: Rules(
        lambda model, *run: isinstance(model, GibbsModel) and sizes.prefers_langevin(*run),
        sizes.langevin_sizes,
        functools.partial(sizes.langevin_sizes, is_brief=True),
        knows_curvature=True,
        own_score=Persistent(),
        sweep_factor=8,  # a step's simulation also averages, and serves as the score's too
        chunk_size=8,
        max_extension=4,  # its runs are short, and may have had to slow down
        fallback=Exchange(),
    ),
    Selection: Rules(
        lambda _, facts, *__: facts.has_spikes,
        sizes.selection_sizes,
        functools.partial(sizes.selection_sizes, is_brief=True),
        knows_curvature=True,
        max_extension=4,
    ),
    Hamiltonian: Rules(
        lambda _, facts, size, __: sizes.prefers_hamiltonian(facts, size), sizes.hamiltonian_sizes, knows_curvature=True
    ),
    Metropolis: Rules(lambda _, facts, *__: facts.is_tractable),
    PseudoMarginal: Rules(lambda model, *_: isinstance(model, LatentModel)),
    Exchange: Rules(),
}


def best_sampler(model: Model, facts: Description, is_brief: bool) -> Sampler:
    size = len(model.parameter_names)
    return next(kind() for kind, rules in RULES.items() if rules.is_best(model, facts, size, is_brief))


def rules_for(sampler: Sampler) -> Rules:
    return next((rules for kind, rules in RULES.items() if isinstance(sampler, kind)), Rules())
