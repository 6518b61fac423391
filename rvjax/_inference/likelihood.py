"""`likelihood`: a deterministic log-likelihood, for other libraries' samplers and optimisers."""

import textwrap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_precision
from rvjax._core.messages import Findings, messages, printable, warn_caller
from rvjax._core.provenance import resample
from rvjax._core.pytree import Pytree, float_dtype, full_precision
from rvjax._core.remarks import Remark
from rvjax._core.reports import LikelihoodReport, as_details
from rvjax._core.status import MAX_OUTSIDE_SHARE, Status
from rvjax._inference.monitor import Monitor
from rvjax._inference.pooled import NUM_CHAINS, trouble_of_parts
from rvjax._inference.progress import with_bar
from rvjax._inference.resume import recall
from rvjax._inference.stages import check_eager
from rvjax._pooling import target
from rvjax._pooling.forms import NUM_BATCHES, Exact, Form
from rvjax._pooling.pool import MAX_ROUNDS, MOST_REPLICAS, Pool, errors_in_sds, simulate
from rvjax._pooling.simulations import SNAPSHOTS, Simulations
from rvjax._pooling.survey import Survey, check_poolable, has_closed_form
from rvjax._pooling.watching import added_by_watch
from rvjax._storage.archive import FilePath
from rvjax._storage.serial import digest
from rvjax.models._base import Description, Model
from rvjax.models._composite.base import Alone, as_theta
from rvjax.models._gibbs import GibbsModel
from rvjax.models._picking import read_posterior
from rvjax.priors import Flat

_PRECISION = 0.02
_MOST_DRAWS, _FEWEST_DRAWS = 2048, 50  # that are checked, or refined on
_SLACK = 1.5  # on the precision, for the noise in measuring the error and for a polynomial's misfit


class LikelihoodCheck(NamedTuple):
    """How well a likelihood serves some draws.

    Attributes:
        outside_share: Of the draws, that lie outside the region that it covers.
        error: The largest standard error that it gives the mean of a parameter, in the draws' sds.
        warnings: What is wrong and what to change. Empty when all is well.
    """

    outside_share: float
    error: float
    warnings: tuple[str, ...]


class Record(NamedTuple):
    """What a likelihood knows of itself. No program reads it."""

    data: str  # a digest of its model's
    error: float = 0.0
    warnings: tuple[str, ...] = ()
    simulations: Simulations | None = None
    stride: int = 1


class Likelihood(Pytree):
    """A log-likelihood up to a constant, from `rvjax.likelihood`. Call it with theta. It is a pytree.

    Attributes:
        parameter_names: The order of theta.
    """

    static = ("parameter_names",)

    def __init__(self, parameter_names: tuple[str, ...], form: Form, record: Record) -> None:
        self.parameter_names = parameter_names
        self._form = form
        self._is_troubled = np.asarray(bool(record.warnings), float_dtype())
        self._record = Remark(record)

    def __call__(self, theta: Any) -> jax.Array:
        """At a vector of the parameters or a dict by their names. Leading axes of theta are kept."""
        rows = as_theta(theta, self.parameter_names)
        return jnp.vectorize(self._at, signature="(d)->()")(rows)

    @full_precision
    def _at(self, theta: jax.Array) -> jax.Array:
        form = jax.tree.map(jnp.asarray, self._form)
        value = form.value(theta)
        if isinstance(form, Exact):
            return value
        warnings = tuple(text for record in self._record.distinct() for text in record.warnings)
        return value + added_by_watch(form, theta, self._is_troubled, warnings)

    @property
    def error(self) -> float:
        """The largest standard error that it gives a posterior mean, in sds, where it was made. 0 if it is exact."""
        return float(self._record.value.error)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is wrong and what to change. Empty when all is well."""
        return self._record.value.warnings

    @property
    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each parameter that it covers. `check` knows the region's true shape."""
        return self._form.box()

    def check(self, draws: Any) -> LikelihoodCheck:
        """Whether it covers these draws, and its error in their means.

        Args:
            draws: Of its own parameters: an array with them on its last axis, labelled draws, or a result.
        """
        is_outside, error = _judge(self._form, self._rows(draws))
        share = float(is_outside.mean())
        report = as_details(LikelihoodReport(outside_share=share))
        trouble = messages(Status.OUTSIDE_REGION * (share > MAX_OUTSIDE_SHARE), Findings(report))
        return LikelihoodCheck(share, error, self.warnings + trouble)

    @with_bar
    def refine(
        self, key: jax.Array, model: Model, draws: Any, *, precision: float = _PRECISION, progress: bool | None = None
    ) -> "Likelihood":
        """A new likelihood that covers these draws. It keeps its simulations if they lie about there.

        Draws that were outside the region are not yet the posterior's, so sample again and check again.

        Args:
            key: A JAX key, other than the one that made it.
            model: The model that it was made from.
            draws: As in `check`.
            precision: As in `rvjax.likelihood`, as is `progress`.
        """
        check_eager("refine", key, model)
        record, rows, precision = self._record.value, self._rows(draws), as_precision(precision)
        if (model.parameter_names, digest(model.inputs())) != (self.parameter_names, record.data):
            raise ValueError("This likelihood was made from another model or other data. Pass its own model.")
        if isinstance(self._form, Exact):
            return self
        if len(np.unique(rows, axis=0)) < _FEWEST_DRAWS:
            raise ValueError(f"refine needs at least {_FEWEST_DRAWS} distinct draws, to see how far they spread.")
        assert isinstance(model, GibbsModel)
        survey = Survey(model, "the model", MOST_REPLICAS)
        survey.take_up(record.simulations, record.stride, self._form, is_mixed=not record.warnings)
        # A key that is used twice must not repeat simulations, which would pass for independent ones.
        keys = random.split(random.fold_in(random.as_key(key), int(digest(record.simulations)[:8], 16)), MAX_ROUNDS, 2)
        monitor = Monitor()
        survey.run_pilot(keys[0, 0], rows)
        for placing_key, simulating_key in keys[1:]:
            is_outside, error = _judge(survey.form, rows, NUM_BATCHES)  # more simulations mend no misfit
            survey.revise(placing_key, rows, is_outside, error / precision)
            if not (orders := simulate(simulating_key, [survey], monitor)):
                break
            survey.absorb(orders[0][1])
        survey.place_audit(rows)
        survey.audit(keys[0, 0], simulate(keys[0, 1], [survey], monitor)[0][1])
        return _from_survey(survey, rows, precision)

    def _rows(self, draws: Any) -> np.ndarray:
        found = read_posterior(_Names(self.parameter_names, Flat()), draws)
        return np.asarray(resample(found.rows, found.weights, min(len(found.rows), _MOST_DRAWS)), float)

    def __repr__(self) -> str:
        records = self._record.distinct()
        if isinstance(self._form, Exact) or len(records) != 1:
            return f"Likelihood({self.parameter_names}{', exact' * isinstance(self._form, Exact)})"
        count = SNAPSHOTS * len(records[0].simulations.thetas)
        ranges = zip(self.parameter_names, *self.region, strict=True)
        lines = [f"Likelihood from {count:,} simulations, with an error of {self.error:.2g} posterior sd. It covers"]
        lines += [f"  {printable(name)} from {low:.3g} to {high:.3g}" for name, low, high in ranges]
        return "\n".join(lines + [textwrap.fill(f"Warning: {x}", 100, subsequent_indent="  ") for x in self.warnings])


class _Names(Model):
    """All that reading draws asks of a model."""

    def describe(self) -> Description:
        return Description()


def as_stored(likelihood: Likelihood) -> tuple[Any, ...]:
    """The arguments that rebuild it."""
    if isinstance(likelihood._form, Exact):
        raise TypeError(
            "An exact likelihood is its model, which save does not store. Nothing was simulated: call "
            "rvjax.likelihood again, or use pickle."
        )
    return likelihood.parameter_names, likelihood._form, likelihood._record.value


@with_bar
def likelihood(
    key: jax.Array,
    model: Model,
    *,
    precision: float = _PRECISION,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
) -> Likelihood:
    """A deterministic log-likelihood of theta, up to a constant, for use inside any JAX model, sampler or optimiser.

    It is exact where the model has a closed form. Otherwise it is made from simulations, and covers a little more than
    the posterior under the model's own prior, which it does not include. Any trouble is raised as a `RuntimeWarning`.

    Args:
        key: A JAX key, typed or legacy.
        model: A Gibbs random field or `Unnormalised` with up to 16 parameters, or a model with a closed form.
        precision: The standard error that it may give a posterior mean, as a share of the posterior sd.
        checkpoint: As in `estimate`, as are `checkpoint_interval` and `progress`.

    Example:
        >>> import jax, rvjax
        >>> loglik = rvjax.likelihood(jax.random.key(0), rvjax.models.Exponential(4.0))
        >>> float(jax.grad(loglik)(0.25))
        0.0
    """
    check_eager("likelihood", key, model)
    check_poolable(model, "The model")
    words, precision, saved = random.as_key(key), as_precision(precision), None
    if has_closed_form(model):
        return Likelihood(model.parameter_names, Exact(model), Record(digest(model.inputs())))
    if checkpoint is not None:
        saved = recall(checkpoint, checkpoint_interval, model)[1]
        saved.begin(call="likelihood", key=words, precision=precision)
    monitor = Monitor(saved)
    with monitor.deferring_interrupts():
        pool = Pool(words, Alone(model), monitor, placement.resolve(None), NUM_CHAINS)
        pool.settle(precision)
        pool.audit()
    return _from_survey(pool.surveys[0], pool.thetas[0], precision)


def _padded(form: Form) -> Form:
    """So that other likelihoods share its programs."""
    return form.padded(target.padded_size(form.size()))


def _judge(form: Form, rows: np.ndarray, num_shifts: int | None = None) -> tuple[np.ndarray, float]:
    """Which of them it does not cover, and its error in their means."""
    shifts, is_outside = target.read(_padded(form), rows).inspection
    return np.asarray(is_outside), float(errors_in_sds(rows, shifts[:, :num_shifts]).max())


def _from_survey(survey: Survey, rows: np.ndarray, precision: float) -> Likelihood:
    is_outside, error = _judge(survey.form, rows)
    model, share = survey.model, float(is_outside.mean())
    source = trouble_of_parts([(survey, share)])[0]
    figures = {**source.details, **as_details(LikelihoodReport(outside_share=share))}
    found = Findings(figures, ("likelihood", *source.context), parameter_names=model.parameter_names)
    warnings = messages(int(source.status), found)
    if not error <= _SLACK * precision:
        warnings += (
            f"The likelihood gives a posterior mean an error of {error:.2g} sd, but {precision} was asked for, and it "
            f"can get no closer. Ask for a larger precision, or fit the model with rvjax.estimate.",
        )
    for text in warnings:
        warn_caller(text)
    record = Record(digest(model.inputs()), error, warnings, survey.simulations, survey.stride)
    return Likelihood(model.parameter_names, _padded(survey.form), record)
