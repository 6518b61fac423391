"""What every model has, whichever way its likelihood is intractable."""

import abc
import enum
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core.bounds import Shift, Unconstrain
from rvjax._core.checks import as_finite
from rvjax._core.doors import closed_over
from rvjax._core.pytree import Array, Pytree, float_dtype, is_traced, namespace
from rvjax._core.remarks import Remark, data_leaves
from rvjax._core.reports import ModelReport
from rvjax._core.user_code import OutOfRange, check_function
from rvjax.models._reach import Reach, measure_reach
from rvjax.models._spikes import Spikes
from rvjax.priors import as_prior

_PRIOR_SCALES = 10  # the room that trial points are given, of which they take a tenth or a few


class Family(enum.StrEnum):
    """The kinds of model that `rvjax._planning.sizes` has measured sizes for."""

    LATTICE = "lattice"
    NETWORK = "network"
    SPARSE_NETWORK = "sparse network"
    ITEMS = "items"
    FILTER = "filter"
    GUIDED_FILTER = "guided filter"
    LATENT_GROUPS = "latent groups"
    CLOSED_FORM = "closed form"


class Description(NamedTuple):
    """Facts about a model, from which the planner decides. They follow from shapes and settings, never from values."""

    family: Family | None = None  # any other model gets general sizes
    is_tractable: bool = False  # whether `rough_log_likelihood` is the true one
    simulates_on_request: bool = False  # whether a call that sets how to simulate is planned as if it were not
    is_exact: bool = False  # whether one sweep gives an exact draw from any state
    sweep_cost: float = 0.0  # roughly, nanoseconds for one sweep of one replica on a CPU core
    batch_size: int = 512  # replicas that advance well together: enough to vectorise, few enough to stay in cache
    is_serial: bool = False  # whether replicas gain nothing from advancing together, so that a chain may take a core
    num_origins: int = 1  # the states that its simulator can start from
    is_curved: bool = False  # whether a parameter sits in an exponent, so that the curvature varies greatly
    is_linear: bool = True  # whether its log-density is theta times statistics that are free of theta
    needs_audit: bool = False  # whether its simulator and its density are a user's separate functions
    has_score: bool = True  # if not, estimates are plain means
    has_spikes: bool = False  # whether `spikes` has any
    traits: tuple[str, ...] = ()  # words for `rvjax._core.advice`: what its user is able to change


class Model(Pytree, abc.ABC):
    """A prior and data, as a pytree whose leaves are the data, so that new data of one shape reuse compiled code.

    `GibbsModel` and `LatentModel` add what their samplers and scores ask for.
    """

    static: ClassVar[tuple[str, ...]] = ("parameter_names",)
    is_composite: ClassVar[bool] = False  # whether it is made of other models
    parameter_names: tuple[str, ...]
    _init: Array | None = None
    _remarks = Remark(())

    def __init__(self, parameter_names: Sequence[str], prior: Any) -> None:
        self.parameter_names = tuple(map(str, parameter_names))
        self.prior = as_prior(prior)
        size = len(self.parameter_names)
        if len(set(self.parameter_names)) < size:
            raise ValueError(f"Parameter names must be distinct, but they are {self.parameter_names}.")
        try:
            check_function("The prior(theta)", self.prior.log_prob, any_theta(size))
            self.box()
        except OutOfRange as error:
            raise OutOfRange(f"{error} The model's parameters are {self.parameter_names}.") from None
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The prior must be written in JAX and fit the {size} parameter(s) {self.parameter_names}: "
                f"give each of its arguments one value, or one per parameter. It failed with: {error}"
            ) from error

    @abc.abstractmethod
    def describe(self) -> Description:
        """It may be called under `jit`."""

    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The box outside which the likelihood is undefined."""
        return -np.inf, np.inf

    def box(self) -> tuple[Array, Array]:
        """The posterior's support, as two vectors."""
        (prior_low, prior_high), (low, high) = self.prior.box(), self.support()
        xp = namespace(prior_low, prior_high, low, high)
        shape = (len(self.parameter_names),)
        return (
            xp.broadcast_to(xp.maximum(prior_low, low), shape).astype(float_dtype()),
            xp.broadcast_to(xp.minimum(prior_high, high), shape).astype(float_dtype()),
        )

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Where the posterior may be cut off: what `reduce_variance` takes as `bounds`."""
        return self.box()

    def free_space(self, anchor: Array) -> Unconstrain:
        """The unconstrained space that samplers move in."""
        limits = (*self.prior.box(), *self.support())
        is_unbounded = not is_traced(limits) and not any(np.isfinite(limit).any() for limit in limits)
        return (Shift if is_unbounded else Unconstrain)(*self.box(), anchor)

    def log_prior(self, theta: Array) -> jax.Array:
        """The log prior, and minus infinity wherever the posterior is zero or undefined."""
        low, high = self.box()
        value = self.prior.log_prob(theta)
        return jnp.where(((theta > low) & (theta < high)).all() & ~jnp.isnan(value), value, -jnp.inf)

    def spikes(self) -> tuple[Spikes, ...]:
        """The point masses of its prior, which `prior` and `log_prior` leave out."""
        return ()

    def figures(self) -> ModelReport:
        """What summaries need to know of it beside its names. Its results carry them."""
        return ModelReport()

    def initial_guess(self) -> Array | None:
        """Where the search for a start begins, if the user said so."""
        return self._init

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array | None:
        """A cheap smooth stand-in, such as the pseudo-likelihood. It only places the start."""
        return None

    def log_likelihood(self, theta: jax.Array) -> jax.Array:
        """Of a tractable model."""
        value = self.rough_log_likelihood(theta)
        assert value is not None
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def inputs(self) -> dict[str, Any]:
        """Its data as read, and the settings that change a sampler's state: arrays or words by name, None if not given.

        A checkpoint knows the model by these, its prior and `probe`. So they must not follow from how the data are
        packed, and a released one never changes. The default serves until the model's attributes change.
        """
        return {"leaves": data_leaves(self)}

    def outcomes(self) -> list[np.ndarray]:
        """The data that its likelihood is of, with NaN where missing, so that models of other data are not compared."""
        return []

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array | None:
        """Numbers that depend on all of the user's functions, by which a checkpoint tells this model from another."""
        return None

    def why_impossible(self, theta: np.ndarray) -> str:
        """Which part of the data has no density at theta, and what to do, if the model can tell."""
        return ""

    def notes(self) -> tuple[str, ...]:
        """Warnings that follow from the data alone."""
        return tuple(dict.fromkeys(note for notes in self._remarks.distinct() for note in notes))

    def notes_on(self, draws: np.ndarray) -> tuple[str, ...]:
        """Warnings that follow from posterior draws, shaped (draws, parameters)."""
        return ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(parameters={self.parameter_names}, prior={self.prior!r})"


AnyModel = TypeVar("AnyModel", bound=Model)


def check_model(model: Any, takes_spikes: bool = False) -> None:
    """Refuses anything but a model with a likelihood of its own, and for most callers with a smooth prior."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must come from rvjax.models, but it is a {type(model).__name__}. Wrap a model of your "
            f"own in rvjax.models.GibbsRandomField or rvjax.models.LatentVariable."
        )
    if model.is_composite:
        raise TypeError(
            f"A {type(model).__name__} model is fitted only by rvjax.estimate, with no plan. For a density that "
            f"works under jit or in another sampler, combine rvjax.likelihood of each of its models."
        )
    if model.spikes() and not takes_spikes:
        raise TypeError(
            "A model with a SpikeAndSlab has no smooth posterior, so only rvjax.estimate and rvjax.sample take it, "
            "with no plan. Otherwise pass a Normal as its edge_prior, and with groups as its difference_prior."
        )


def remarks_of(model: Model) -> Remark:
    """Its `notes`, as they travel through a trace."""
    return model._remarks


def hidden_tracers(model: Model) -> list[Any]:
    """The values of an enclosing `jit`, `vmap` or `grad` that it uses, such as those its functions close over."""
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    theta = any_theta(len(model.parameter_names))
    return closed_over(lambda words, point: (model.prior.log_prob(point), model.probe(words, point)), key, theta)


def prior_reach(model: Model, centre: np.ndarray) -> Reach:
    """How far from a point the prior ends, and its scale there."""
    return measure_reach(model.prior, model.box(), np.asarray(centre, float))


def guess_inside(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Its `init`, moved inside the bounds where it is not, and how far from there the prior allows."""
    low, high = (np.asarray(bound, float) for bound in model.box())
    margin = np.minimum((high - low) / 2, 1)
    guess = np.asarray(model._init)
    centre = np.where((low < guess) & (guess < high), guess, np.clip(guess, low + margin, high - margin))
    edge, scale = prior_reach(model, centre)
    return centre, np.minimum(edge, _PRIOR_SCALES * scale)


def any_theta(size: int) -> jax.ShapeDtypeStruct:
    """Stands for the parameters, whatever their values."""
    return jax.ShapeDtypeStruct((size,), float_dtype())


def as_guess(init: Any) -> np.ndarray:
    """A model's `init`, as a vector."""
    guess = np.atleast_1d(as_finite("init", init)).astype(float)
    if guess.ndim != 1 or not guess.size:
        raise ValueError(f"init must be a vector with one value per parameter, but its shape is {guess.shape}.")
    return guess


def default_names(size: int, names: Sequence[str] | None) -> tuple[str, ...]:
    if names is None:
        return tuple(f"theta[{index}]" for index in range(size))
    if isinstance(names, str) or len(names) != size:
        raise ValueError(f"parameter_names must be a list of {size} name(s), but it is {names!r}.")
    return tuple(names)
