"""Many groups, each with its own model, whose coefficients are normal around a common mean."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.bounds import Unconstrain
from rvjax._core.pytree import float_dtype
from rvjax._core.remarks import Remark
from rvjax._core.user_code import check_function
from rvjax._inputs.groups import read_group_table
from rvjax._inputs.labels import Lookup
from rvjax.models._base import Model, any_theta, check_model
from rvjax.models._composite.base import Composite, Joint, probe_parts
from rvjax.models._composite.levels import Layout, Levels
from rvjax.models._picking import Posterior, pass_on, read_posterior
from rvjax.priors import Flat, HalfNormal, Joined, Normal, Prior, Truncated, as_prior

MAX_GROUPS = 2000
_SLOPE_SCALE = 2.5  # for one sd of a covariate


class Hierarchical(Composite):
    """Groups of any sizes, whose coefficients are normal around a mean that they share.

    The parameters are `mean[term]`, any `slope[term, covariate]`, `sd[term]`, any `correlation[term, term]`, and
    `term[group]` for each term that differs between groups. Fit it with `rvjax.estimate`.

    Args:
        models: A list or dict of models with the same parameter names: Gibbs random fields, `Unnormalised`, or any
            with a closed form. A dict's keys label the groups.
        mean_prior: For the means. By default the first model's prior. The models' priors have no other effect.
        sd_prior: For the sds of the varying terms, and cut off at zero. HalfNormal(1) by default.
        varying: The names of the terms that vary, by default all. An empty list gives one common fit.
        correlated: Whether the varying terms are correlated, under an LKJ prior of shape 2.
        covariates: A table with a row for each group, joined by label, whose columns move the means. They are not
            centred, so `mean` is that of a group whose covariates are zero.
        covariates_for: The names of the terms that they move, by default all.
        slope_prior: For the slopes, term by term. By default Normal(0, 2.5) for one sd of each covariate.
    """

    static = ("_layout",)

    def __init__(
        self,
        models: Sequence[Model] | Mapping[Any, Model],
        *,
        mean_prior: Any = None,
        sd_prior: Any = None,
        varying: Sequence[str] | None = None,
        correlated: bool = False,
        covariates: Any = None,
        covariates_for: Sequence[str] | None = None,
        slope_prior: Any = None,
    ) -> None:
        groups = _read_groups(models)
        labels, self._models = list(groups), tuple(groups.values())
        terms = self._models[0].parameter_names
        if covariates is None and (covariates_for is not None or slope_prior is not None):
            raise ValueError("covariates_for and slope_prior need covariates. Pass a table with a row for each group.")
        columns, table, remarks = read_group_table(covariates, labels, is_numbered=not hasattr(models, "items"))
        regressed = _places("covariates_for", covariates_for, terms) if columns else ()
        layout = Layout(
            len(terms), len(labels), len(columns), _places("varying", varying, terms), regressed, correlated
        )
        self._layout = layout._replace(is_correlated=bool(correlated))
        self._labels = Remark(tuple(labels))
        self._covariates = table.astype(float_dtype())
        self._orders = np.array([list(map(terms.index, x.parameter_names)) for x in self._models], np.int32)
        self._remarks = Remark((*remarks, *self.remarks_on_parts()))

        usual_slopes = Normal(0, np.tile(_SLOPE_SCALE / table.std(0), len(regressed)))
        priors = {
            "mean_prior": self._within_bounds(self._models[0].prior if mean_prior is None else as_prior(mean_prior)),
            "slope_prior": usual_slopes if slope_prior is None else as_prior(slope_prior),
            "sd_prior": HalfNormal(1) if sd_prior is None else Truncated(sd_prior, 0),
        }
        names = _names(layout, terms, columns, labels)
        places = np.split(np.arange(len(names)), layout.ends()[:3])
        used = [(role, own) for role, own in zip(priors, places, strict=False) if own.size]
        for role, own in used:
            _check_prior(role, priors[role], [names[place] for place in own])
        self._hyperprior = Joined([priors[role] for role, _ in used], [own for _, own in used])
        super().__init__(names, Flat())

    def _within_bounds(self, prior: Prior) -> Prior:
        """A normal coefficient takes any value, so a parameter with a bound must be common to all groups."""
        boxes = np.array(
            [np.array(x.box())[:, np.argsort(own)] for x, own in zip(self._models, self._orders, strict=True)]
        )
        low, high = boxes[:, 0].max(0), boxes[:, 1].min(0)
        is_bounded = np.isfinite(low) | np.isfinite(high)
        if bad := [place for place in self._layout.own if is_bounded[place]]:
            raise ValueError(
                f"{self._models[0].parameter_names[bad[0]]!r} is bounded in the models, from {low[bad[0]]} to "
                f"{high[bad[0]]}, so it cannot be normal between groups. If only their prior bounds it, give them "
                f"another. Otherwise leave it out of varying and covariates_for, or transform it in models.NumPyro."
            )
        return Truncated(prior, low, high) if is_bounded.any() else prior

    @property
    def groups(self) -> dict[Any, Model]:
        """Each group's model, by its label."""
        return dict(zip(self._labels.value, self._models, strict=True))

    def parts(self) -> dict[str, Model]:
        return {f"the group {label!r}": model for label, model in self.groups.items()}

    def begin(self, likely: list[np.ndarray]) -> tuple[Joint, np.ndarray]:
        layout = self._layout
        by_term = np.take_along_axis(np.array(likely), np.argsort(self._orders)[:, None], 2)
        thetas, spreads = np.median(by_term, 1), np.median(by_term.std(1), 0)
        sds = np.clip(thetas.std(0)[list(layout.varying)] / 2, 0.05, 1)
        guess = np.concatenate([np.median(thetas, 0), np.zeros(np.diff(layout.ends())[0]), sds])
        low, high = (np.asarray(side, float) for side in self._hyperprior.box())
        margin = np.minimum((high - low) / 2, 1)
        anchor = np.where((low < guess) & (guess < high), guess, np.clip(guess, low + margin, high - margin))
        space = Unconstrain(*(part.astype(float_dtype()) for part in (low, high, anchor)))
        size = layout.ends()[3] + len(layout.varying) * layout.num_groups
        units = np.concatenate(
            [spreads, np.outer(spreads[list(layout.regressed)], 1 / self._covariates.std(0)).ravel()]
        )
        units = np.minimum(np.append(units / layout.num_groups**0.5, sds), np.minimum(anchor - low, high - anchor))
        levels = Levels(layout, self._hyperprior, space, units.astype(float_dtype()), self._covariates, self._orders)
        return levels, np.zeros(size, float_dtype())

    def name_draws(self, draws: np.ndarray) -> tuple[Any, tuple[str, ...] | None]:
        layout, ends = self._layout, self._layout.ends()
        names = [f"free {name}" for name in self.parameter_names[: ends[3]]]
        by_term = np.reshape(np.array(self.parameter_names[ends[3] :], object), (-1, layout.num_groups))
        names += [f"free {name}" for term in layout.varying for name in by_term[layout.own.index(term)]]
        return draws, tuple(names)

    def pick(self, draws: Any, group: Hashable) -> tuple[Model, Posterior]:
        """A group's model, and the draws of its own parameters."""
        labels = Lookup(list(self._labels.value))
        if (number := labels.find(group)) is None:
            shown = ", ".join(map(repr, self._labels.value[:5])) + ", ..." * (len(self._models) > 5)
            raise ValueError(f"group must be one of the model's ({shown}), not {group!r}.{labels.suggest(group)}")
        if getattr(draws, "is_unconstrained", False) and draws.names != self.parameter_names:
            raise ValueError("This result does not hold this model's coefficients. Fit it with no g.")
        layout, found = self._layout, read_posterior(self, draws)
        columns = np.arange(layout.num_terms)
        columns[layout.own] = layout.ends()[3] + np.arange(len(layout.own)) * layout.num_groups + number
        return self._models[number], found._replace(rows=found.rows[:, columns[self._orders[number]]])

    def group_draws(self, result: Any, group: Hashable) -> np.ndarray:
        """Posterior draws of one group's parameters, shaped (draws, parameters) in the order of its own model.

        Args:
            result: Of `estimate` on this model, with no `g`.
            group: Its label, or its place in a list.
        """
        found = self.pick(result, group)[1]
        pass_on(found.trouble)
        return np.asarray(found.rows)

    def layout(self) -> Layout:
        """Where each kind of parameter lies."""
        return self._layout

    def group_means(self, rows: np.ndarray) -> np.ndarray:
        """(draws, groups, terms): what each group's coefficients are normal around, at rows of parameters."""
        first, second = self._layout.ends()[:2]
        return np.stack([self._layout.means(row[:first], row[first:second], self._covariates) for row in rows])

    def inputs(self) -> dict[str, Any]:
        return {
            "groups": [model.inputs() for model in self._models],
            "covariates": self._covariates,
            "priors": self._hyperprior.inputs(),
        }

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        prior = self._hyperprior.log_prob(jnp.full(self._layout.ends()[2], 0.3, theta.dtype))
        return jnp.stack([jnp.nan_to_num(prior, neginf=0), probe_parts(key, self._models)])

    def __repr__(self) -> str:
        terms = self._models[0].parameter_names
        varying = tuple(terms[place] for place in self._layout.varying)
        return f"Hierarchical({len(self._models)} groups, terms={terms}, varying={varying})"


def _read_groups(models: Any) -> dict[Any, Model]:
    if isinstance(models, Model | str) or not hasattr(models, "__iter__"):
        raise TypeError(f"models must be a list or a dict with a model for each group, not a {type(models).__name__}.")
    pairs = list(models.items() if hasattr(models, "items") else enumerate(models))
    if not 2 <= len(pairs) <= MAX_GROUPS:
        raise ValueError(f"Hierarchical takes 2 to {MAX_GROUPS:,} groups, not {len(pairs):,}. For one, use estimate.")
    if len({str(label) for label, _ in pairs}) < len(pairs):
        raise ValueError("Two groups have labels that read the same. Give each its own.")
    first_label, first = pairs[0]
    for label, model in pairs:
        check_model(model)
        if different := sorted(set(model.parameter_names) ^ set(first.parameter_names)):
            raise ValueError(
                f"Every group needs the same parameters, but only one of {first_label!r} and {label!r} has "
                f"{different[0]!r}. If a network lacks a level of an attribute, use a 0/1 attribute with nodecov, or "
                f"a matrix with edgecov."
            )
    return dict(pairs)


def _places(role: str, names: Sequence[str] | None, terms: tuple[str, ...]) -> tuple[int, ...]:
    chosen = terms if names is None else [names] if isinstance(names, str) else names
    if not hasattr(chosen, "__iter__") or not set(chosen) <= set(terms):
        raise ValueError(f"{role} must be a list of some of the terms {terms}, not {names!r}.")
    return tuple(place for place, term in enumerate(terms) if term in set(chosen))


def _names(layout: Layout, terms: tuple[str, ...], columns: list[str], labels: list[Any]) -> list[str]:
    varying = [terms[place] for place in layout.varying]
    return [
        *(f"mean[{term}]" for term in terms),
        *(f"slope[{terms[place]}, {column}]" for place in layout.regressed for column in columns),
        *(f"sd[{term}]" for term in varying),
        *(f"correlation[{varying[a]}, {varying[b]}]" for b, a in zip(*layout.pairs(), strict=True)),
        *(f"{terms[place]}[{label}]" for place in layout.own for label in labels),
    ]


def _check_prior(role: str, prior: Prior, names: list[str]) -> None:
    if not prior.fits(len(names)):
        raise ValueError(f"{role} must fit {names}: give each of its arguments one value, or one for each of those.")
    check_function(f"The {role}(theta)", prior.log_prob, any_theta(len(names)))
