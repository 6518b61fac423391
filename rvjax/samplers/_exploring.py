"""What follows the usual warm-up: it spreads along a ridge, adds other modes, and gives the chains a `Mixture`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core.gaussians import Gaussians, fit_gaussians
from rvjax.samplers._crossings import Crossings
from rvjax.samplers._modes import Cloud, Search
from rvjax.samplers._proposal import Mixture, Proposal, natural_step
from rvjax.samplers._start import place
from rvjax.samplers._transition import initial_state
from rvjax.samplers._warm_up import Course, Host, Records

MAX_MODES = 24  # the orders of four labels
_PARTS, _MOST_PARAMETERS = 8, 12  # of a mixture along a ridge; beyond these, warm-up has too few draws to fit one
_BENT = 0.35  # a mixture's gain in log-density at other chains' draws, from which one normal will not do
_APART, _MIXED = 0.85, 0.15  # shares of a parameter's variance in a window that lie between the chains
_STARTS, _STARTS_PER_MODE, _MOST_STARTS = 64, 24, 2048  # in a row that find nothing new; in all
_STRETCH = 1.3
_PATIENCE = 3  # candidates from one set of starts that prove to be nothing
_NEGLIGIBLE = 1e-6  # of the mass, times a mode's distance in sds


class Exploration:
    """`settle` runs the usual windows from a course, and gives the records of the last that refits."""

    def __init__(self, host: Host[Any], course: Course, settle: Callable[[Course], Records]) -> None:
        self.host = host
        self.course = course
        self._usual = course
        self._settle = settle
        self.crossings: Crossings | None = None

    def run(self, records: Records) -> "Exploration":
        """From the records of the usual warm-up's last long window."""
        parts = Gaussians.of(np.concatenate(records["free"]))
        if self._is_bent(records["free"]):
            parts, records = self._follow(records)
        modes, has_all = self._seek(records) if self.host.plan.search_steps else ([_cloud(records)], True)
        is_home = np.array_equal(modes[0].free, _cloud(records).free)
        if len(modes) > 1 or not is_home:
            shapes = [parts if is_home and not k else Gaussians.of(cloud.free) for k, cloud in enumerate(modes)]
            parts, records = self._mix(modes, shapes)
            # With no density to climb, what looked like modes may have been places on the way up.
            if "log_density" not in records and _share_between_chains(records["free"]) > _MIXED:
                parts, records = self._follow(records)
        if has_all and not isinstance(self.course.proposal, Mixture):
            return self
        self.course, records = self.host.window("settling", self.course, max(self.host.plan.num_warmup // 3, 32), True)
        groups = parts.groups(np.concatenate([*records["free"], *(cloud.free for cloud in modes)]))
        has_all &= "log_density" in records or groups.max() < _PATIENCE
        if groups.any() or not has_all:
            self.crossings = Crossings(self._as_modes(parts, groups), has_all)
        return self

    def _is_bent(self, free: np.ndarray) -> bool:
        chains, size = free.shape[1:]
        if not (size <= _MOST_PARAMETERS and chains >= 4):
            return False
        if self.host.plan.is_cheap and _share_between_chains(free) > _APART:
            return True
        return fit_gaussians(np.concatenate(free[:, ::2]), np.concatenate(free[:, 1::2]), _PARTS // 2)[1] > _BENT

    def _follow(self, records: Records) -> tuple[Gaussians, Records]:
        """Ever longer windows, each with a mixture fitted to the one before, until the chains forget their starts."""
        plan = self.host.plan
        for number in range(10 if plan.is_cheap else 3):
            if self.host.has_stopped():
                break
            before = records["free"]
            self._take(parts := _fit(before), _PARTS)
            length = plan.num_warmup * 2 ** min(number // 2, 3) if plan.is_cheap else plan.num_warmup // 2
            self.course, records = self.host.window("exploring", self.course, length, True)
            records = _late(records)
            growth = (records["free"].std((0, 1)) / np.maximum(before.std((0, 1)), 1e-30)).max()
            # The ends of a ridge are reached late, and chains stick there unless the mixture has seen them.
            if (
                number >= (5 if len(parts.weights) > 1 else 1)
                and _share_between_chains(records["free"]) < _MIXED
                and growth < 1.05
            ):
                break
        self._take(parts := _fit(records["free"]), _PARTS)
        return parts, records

    def _take(self, parts: Gaussians, room: int | None = None) -> None:
        self.course = self.course._replace(proposal=Mixture.of(self._usual.proposal.anchor, parts, room))

    def _seek(self, records: Records) -> tuple[list[Cloud], bool]:
        """The modes that matter, with the chains' own first if it does, and whether the search ran dry."""
        plan, free = self.host.plan, records["free"]
        local = Gaussians.of(np.concatenate(free - free.mean(0))).scales[0]
        search, known = Search(self.host, self._usual, local), [_cloud(records)]
        has_density, modes, in_vain, failures = "log_density" in records, list(known), 0, 0
        for _ in range(-(-(_MOST_STARTS if plan.is_cheap else 4 * _STARTS) // plan.num_chains)):
            if self.host.has_stopped():
                return modes, True
            points, in_vain = search.candidates(modes, known), in_vain + plan.num_chains
            failures *= not has_density  # without one, only the chains can tell a mode from a slope, and few are tried
            while len(points) and failures < _PATIENCE:
                cloud = _cloud(self._settle(self._started(points[0], local)))
                if cloud.is_sound() and search.are_apart(np.median(cloud.thetas, 0)[None], known)[0]:
                    known.append(cloud)
                    modes = _that_matter(known)
                if has_density and any(cloud is mode for mode in modes):
                    in_vain = 0
                else:
                    failures += 1
                if len(modes) > MAX_MODES:
                    return modes[:MAX_MODES], False
                points = points[1:][search.are_apart(points[1:], known)] if len(points) > 1 else points[:0]
            enough = _STARTS * plan.is_cheap + _STARTS_PER_MODE * len(modes) * (len(modes) > 1)
            if in_vain >= enough or (failures >= _PATIENCE and not has_density):
                return modes, True
        return modes, False

    def _started(self, theta: np.ndarray, scale: np.ndarray) -> Course:
        """With every chain at that point."""
        proposal = Proposal.random_walk(self._usual.proposal.anchor, scale, natural_step(len(theta)))
        return self._placed(self._usual._replace(proposal=proposal), np.tile(theta, (self.host.plan.num_chains, 1)))

    def _placed(self, course: Course, thetas: np.ndarray) -> Course:
        host = self.host
        state = initial_state(course.transition, host.next_key(), host.model, thetas, course.tuning.for_program())
        return course._replace(state=host.plan.in_groups(state))

    def _mix(self, modes: list[Cloud], shapes: list[Gaussians]) -> tuple[Gaussians, Records]:
        """Spreads the chains over the modes, and lets them find the weights."""
        plan, generator = self.host.plan, np.random.default_rng(np.asarray(self.host.next_key()))
        masses = np.array([cloud.log_mass() for cloud in modes])
        masses = np.exp(masses - np.logaddexp.reduce(masses))
        parts = Gaussians.joined(*(x._replace(weights=x.weights * m) for x, m in zip(shapes, masses, strict=True)))
        homes = np.searchsorted(np.cumsum(masses)[:-1], (np.arange(plan.num_chains) + 0.5) / plan.num_chains)
        self.course = self._placed(self.course, np.array([generator.choice(modes[k].thetas) for k in homes]))
        for _ in range(2):
            self._take(parts)
            self.course, records = self.host.window("weighing modes", self.course, plan.num_warmup, True)
            records = _late(records)
            parts = _refitted(parts, rows := np.concatenate(records["free"]))
        if "log_density" not in records:  # what the chains left and never came back to has no mass
            parts = parts.only(np.unique(parts.nearest(rows)))
        self._take(parts)
        return parts, records

    def _as_modes(self, parts: Gaussians, groups: np.ndarray) -> Gaussians:
        """In the parameters' own space, with the heaviest first."""
        generator, found = np.random.default_rng(0), []
        for group in range(groups.max() + 1):
            own = parts.only(groups == group)
            picks = generator.choice(len(own.weights), 1024, p=own.weights / own.weights.sum())
            free = own.means[picks] + (own.scales[picks] @ generator.normal(size=(1024, len(own.means.T), 1)))[..., 0]
            thetas = place(jax.device_get(self.host.model), self._usual.proposal.anchor, free)[0]
            found.append(Gaussians.of(thetas)._replace(weights=own.weights.sum(keepdims=True)))
        modes = Gaussians.joined(*found)
        return modes.only(np.argsort(-modes.weights))


def _late(records: Records) -> Records:
    return {name: rows[len(rows) // 4 :] for name, rows in records.items()}


def _cloud(records: Records) -> Cloud:
    """At most a few thousand of its draws."""
    stride = -(-records["rate"].size // 2048)
    rows = {name: np.concatenate(steps[::stride]) for name, steps in records.items()}
    return Cloud(rows["draws"], rows["free"], rows.get("log_density"))


def _that_matter(clouds: list[Cloud]) -> list[Cloud]:
    masses = np.array([cloud.log_mass() for cloud in clouds])
    centres = np.array([cloud.thetas.mean(0) for cloud in clouds])
    distances = np.sqrt(Gaussians.of(clouds[masses.argmax()].thetas).squared_distances(centres)[0])
    effects = np.exp(masses - masses.max()) * (1 + distances)
    return [cloud for cloud, effect in zip(clouds, effects, strict=True) if effect > _NEGLIGIBLE]


def _share_between_chains(free: np.ndarray) -> float:
    return float((free.mean(0).var(0) / np.maximum(free.var((0, 1)), 1e-30)).max())


def _fit(free: np.ndarray) -> Gaussians:
    """Alternate stretches of each chain are held out, so that a stranded one gets a component to leave by."""
    is_held = np.arange(len(free)) * 6 // len(free) % 2 == 1
    parts = fit_gaussians(np.concatenate(free[~is_held]), np.concatenate(free[is_held]), _PARTS)[0]
    # Each reaches further along its longest axis than its draws do, or chains would stick at the ends of a ridge.
    units = np.maximum(free.std((0, 1)), 1e-30)[:, None]
    axes, lengths, _ = np.linalg.svd(parts.scales / units)
    longest = units * axes[..., :1] * lengths[:, None, :1]
    covariances = parts.scales @ parts.scales.swapaxes(1, 2) + (_STRETCH**2 - 1) * longest @ longest.swapaxes(1, 2)
    return parts._replace(scales=np.linalg.cholesky(covariances))


def _refitted(parts: Gaussians, rows: np.ndarray) -> Gaussians:
    """Each takes the weight of its draws, and their shape if it is a mode by itself and has enough."""
    labels, groups = parts.nearest(rows), parts.groups(rows)
    counts = np.bincount(labels, minlength=len(groups))
    has_own = (counts > 100 * rows.shape[1]) & (np.bincount(groups)[groups] == 1)
    shapes = (Gaussians.of(rows[labels == k]) if own else parts.only(np.array([k])) for k, own in enumerate(has_own))
    # A few draws say less of a light mode's weight than its density did.
    return Gaussians.joined(*shapes).weighted(np.where(counts < 10, parts.weights * len(rows), counts))
