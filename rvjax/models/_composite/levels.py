"""The two levels of a hierarchical model, in coordinates that suit groups with little data and with much.

A group's deviation from the mean is written as its conditional mean and spread under a quadratic stand-in for its
likelihood, and a standard score. That is the non-centred form where the data are weak or an sd is near zero, and the
centred one where they are strong. The means are written likewise, since they too narrow as the sds shrink. The
stand-in only shapes the coordinates: the posterior is exact whatever it is.
Reference: Osmundsen, Kleppe and Liesenfeld (2021), Importance sampling-based transport map Hamiltonian Monte Carlo.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import linalg
from rvjax._core.bounds import Unconstrain
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._composite.base import Joint, Point, Quadratic
from rvjax.priors import Prior

_LEAST_CURVATURE, _RIDGE = 1e-6, 1e-5  # so that no precision is singular, however little the data say
_LKJ_SHAPE = 2  # which keeps correlations from -1 and 1


class Layout(NamedTuple):
    """The parameters are the means, slopes, sds and correlations, and then each of `own` terms in each group."""

    num_terms: int
    num_groups: int
    num_covariates: int
    varying: tuple[int, ...]
    regressed: tuple[int, ...]
    is_correlated: bool

    @property
    def own(self) -> list[int]:
        """The terms whose coefficients differ between groups."""
        return sorted({*self.varying, *self.regressed})

    def pairs(self) -> tuple[np.ndarray, ...]:
        """Those of the varying terms that are correlated, with the later term first."""
        return np.triu_indices(len(self.varying) * self.is_correlated, 1)[::-1]

    def ends(self) -> np.ndarray:
        """Of the means, the slopes, the sds and the correlations."""
        slopes = len(self.regressed) * self.num_covariates
        return np.cumsum([self.num_terms, slopes, len(self.varying), len(self.pairs()[0])])

    def spread_over(self, terms: tuple[int, ...]) -> np.ndarray:
        """The matrix that puts a value for each of these terms in its place."""
        return np.eye(self.num_terms, dtype=float_dtype())[list(terms)]

    def means(self, mean: Array, slopes: Array, covariates: Array) -> Array:
        """Each group's, shaped (groups, terms)."""
        slopes = slopes.reshape(len(self.regressed), self.num_covariates)
        return mean[None] + covariates @ slopes.T @ self.spread_over(self.regressed)


class _Normal(NamedTuple):
    root: jax.Array  # of its precision
    pull: jax.Array  # its mean, times the transpose of that

    @classmethod
    def of(cls, precision: jax.Array, slope: jax.Array) -> "_Normal":
        root = linalg.cholesky(precision)
        return cls(root, linalg.solve_triangular(root, slope[:, None])[:, 0])

    def point(self, standard: jax.Array) -> tuple[jax.Array, jax.Array]:
        """That with these standard scores, and the log of the Jacobian."""
        point = linalg.solve_triangular(self.root, (self.pull + standard)[:, None], transposed=True)[:, 0]
        return point, -jnp.log(self.root.diagonal()).sum()

    def standard(self, point: jax.Array) -> jax.Array:
        return point @ self.root - self.pull


class Levels(Joint):
    """Its coordinates are those of the means, slopes, sds and correlations, and then of each varying term by group.

    Args:
        prior: Of the means, slopes and sds.
        space: Which frees them, with `units` for the size of a likely step in each.
        orders: (groups, terms): the place among the terms of each group's own parameters.
    """

    static = ("layout", "standardises_means")

    def __init__(
        self, layout: Layout, prior: Prior, space: Unconstrain, units: Array, covariates: Array, orders: Array
    ) -> None:
        self.layout = layout
        self.prior = prior
        self.space = space
        self.units = units
        self.orders = orders
        first, count = layout.ends()[:2]
        self.standardises_means = bool(layout.varying) and not np.isfinite(np.array(space[:2])[:, :count]).any()
        basis = np.eye(count, dtype=float_dtype())
        self.design = np.stack([layout.means(row[:first], row[first:], covariates) for row in basis], -1)
        # Each group's stand-in is -|target - root' theta|^2 / 2.
        self.roots = np.zeros((*orders.shape, layout.num_terms), float_dtype())
        self.targets = np.zeros(orders.shape, float_dtype())
        # The prior's is likewise, and flat unless it is concave at the anchor.
        slope, hessian = (np.nan_to_num(x) for x in jax.device_get(_expand(prior, space.anchor)))
        self.prior_curvature = np.maximum(-hessian.diagonal()[:count], _LEAST_CURVATURE).astype(float_dtype())
        self.prior_slope = slope[:count]

    def adapted(self, quadratics: list[Quadratic]) -> Self:
        pairs = list(zip(quadratics, np.argsort(self.orders), strict=True))
        values, vectors = np.linalg.eigh([x.curvature[np.ix_(order, order)] for x, order in pairs])
        roots = vectors * np.sqrt(np.maximum(values, _LEAST_CURVATURE))[:, None]
        targets = np.linalg.solve(roots, np.array([x.slope[order] for x, order in pairs])[..., None])[..., 0]
        return self._replace(roots=roots.astype(float_dtype()), targets=targets.astype(float_dtype()))

    def _misses(self, means: Array) -> Array:
        return self.targets - jnp.einsum("gij,gi->gj", self.roots, means)

    def _of_means(self, scale: jax.Array) -> _Normal:
        """Of the means' and slopes' offsets from the anchor, with the groups' deviations integrated out."""
        count = self.design.shape[2]
        if not self.standardises_means:
            return _Normal(jnp.diag(1 / self.units[:count]), jnp.zeros(count, scale.dtype))

        def whiten(root: Array, design: Array, miss: Array) -> jax.Array:
            spread = linalg.cholesky(jnp.eye(len(root), dtype=root.dtype) + root.T @ scale @ scale.T @ root)
            return linalg.solve_triangular(spread, jnp.column_stack([root.T @ design, miss]))

        rows = jax.vmap(whiten)(self.roots, self.design, self._misses(self.design @ self.space.anchor[:count]))
        design, misses = rows.reshape(-1, count + 1)[:, :-1], rows.reshape(-1, count + 1)[:, -1]
        precision = design.T @ design
        precision += jnp.diag(self.prior_curvature + _RIDGE * precision.diagonal())
        return _Normal.of(precision, design.T @ misses + self.prior_slope)

    def _of_groups(self, top: "_Top") -> _Normal:
        """Of each group's deviation, which is standard normal in the prior."""
        designs, identity = top.scale.T[None] @ self.roots, jnp.eye(top.scale.shape[1], dtype=top.scale.dtype)
        pulls = jnp.einsum("gij,gj->gi", designs, self._misses(top.means))
        return jax.vmap(_Normal.of)(identity[None] + designs @ designs.swapaxes(1, 2), pulls)

    def _top(self, free: jax.Array) -> "_Top":
        layout, (_, count, size, last) = self.layout, self.layout.ends()
        offsets = free[:size] * self.units
        root, of_correlations = _correlation_root(free[size:last], layout)
        scale = layout.spread_over(layout.varying).T @ (self.space.inverse(offsets)[count:, None] * root)
        own, log_jacobian = self._of_means(scale).point(free[:count])
        hyper = self.space.inverse(jnp.concatenate([own, offsets[count:]]))
        log_density = of_correlations + log_jacobian + self.space.log_jacobian(hyper)
        return _Top(hyper, own, (root @ root.T)[layout.pairs()], log_density, self.design @ hyper[:count], scale)

    def _deviations(self, top: "_Top", free: jax.Array) -> tuple[jax.Array, jax.Array]:
        standard = free[self.layout.ends()[3] :].reshape(-1, self.layout.num_groups).T
        return jax.vmap(_Normal.point)(self._of_groups(top), standard)

    def at(self, free: jax.Array) -> Point:
        top = self._top(free)
        log_prior, thetas = self.prior.log_prob(top.hyper), top.means
        log_density = log_prior + top.log_density
        if self.layout.varying:
            deviations, log_jacobians = self._deviations(top, free)
            thetas += deviations @ top.scale.T
            log_density += log_jacobians.sum() - (deviations**2).sum() / 2
        outputs = jnp.concatenate([top.hyper, top.correlations, thetas.T[np.array(self.layout.own, int)].ravel()])
        own_order = jnp.take_along_axis(thetas, self.orders, 1).ravel()
        return Point(log_density, own_order, outputs, log_prior, jnp.zeros_like(log_prior))

    def moved_from(self, earlier: Self, free: jax.Array) -> jax.Array:
        if not self.layout.varying:
            return free
        top, ends = earlier._top(free), self.layout.ends()
        of_groups = jax.vmap(_Normal.standard)(self._of_groups(top), earlier._deviations(top, free)[0])
        of_means = self._of_means(top.scale).standard(top.offsets)
        return jnp.concatenate([of_means, free[ends[1] : ends[3]], of_groups.T.ravel()])


class _Top(NamedTuple):
    hyper: jax.Array  # the means, slopes and sds
    offsets: jax.Array  # of the means and slopes, in their unconstrained space
    correlations: jax.Array
    log_density: jax.Array  # of those correlations, and the Jacobians
    means: jax.Array  # (groups, terms)
    scale: jax.Array  # (terms, varying terms): a root of the covariance between groups


@functools.partial(QuickJit, is_trivial=lambda *_: True)
def _expand(prior: Prior, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.grad(prior.log_prob)(point), jax.hessian(prior.log_prob)(point)


def _correlation_root(free: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array | float]:
    """From partial correlations, with their log density under Lewandowski, Kurowicka and Joe's (2009) prior."""
    size = len(layout.varying)
    identity = jnp.eye(size, dtype=free.dtype)
    if not free.size:
        return identity, 0.0
    rows, columns = layout.pairs()
    log_left = 2 * (float(np.log(2)) - jnp.logaddexp(free, -free))  # of 1 less each square
    logs = jnp.zeros_like(identity).at[rows, columns].set(log_left)
    root = identity.at[rows, columns].set(jnp.tanh(free)) * jnp.exp((logs.cumsum(1) - logs) / 2)
    return root, log_left @ (_LKJ_SHAPE + (size - 2 - columns) / 2).astype(free.dtype)
