"""One model's simulations: where to make the next ones, which to keep, and when there are enough."""

import math
from typing import NamedTuple

import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.reports import Finding, ModelReport, ScoreReport
from rvjax._core.status import MAX_COLLAPSED_SHARE, MAX_OUTSIDE_SHARE, MAX_UNCOALESCED, Status
from rvjax._pilot.consistency import judge_simulator
from rvjax._pilot.length import choose_length
from rvjax._planning import sizes
from rvjax._pooling import expansion
from rvjax._pooling.bank import Bank
from rvjax._pooling.expansion import Expansion
from rvjax._pooling.forms import Form, spread_root
from rvjax._pooling.simulations import BURN_IN, SNAPSHOTS, Block, Simulations, simulate_block
from rvjax.models._base import Family, Model
from rvjax.models._gibbs import GibbsModel

_MAX_IN_A_BANK = 6  # parameters. Importance weights degrade by about 1.6 times for each
_FEWEST_REPLICAS = 128  # in a round. A bank's rounds all have half as many thetas
_MAX_GROWTH, _OVERSHOOT = 8, 1.6  # on the simulations. Aiming past the target keeps luck from being the reason to stop
_NOISE = 1.12  # an excess of the error over its target that its measurement alone often gives
_JITTER = 0.25  # in sds
_FURTHEST, _MISSED = 6, 16  # thetas in a round
_FIRST_STRIDE, _MAX_STRIDE = 2, 256
_MEMORY_AIM, _MAX_MEMORY = 0.28, 0.42
_DECADES = 3.0  # tenfold falls of the start's influence, in burn-in
_MAX_SPLIT_SHARE = 0.1
_AUDIT_SIMULATIONS = 1024


def has_closed_form(model: Model) -> bool:
    facts = model.describe()
    return facts.is_tractable or facts.family == Family.CLOSED_FORM


def check_poolable(model: Model, name: str) -> None:
    """Refuses a model that has neither a closed form nor simulations to pool."""
    size = len(model.parameter_names)
    if has_closed_form(model):
        return
    if not isinstance(model, GibbsModel):
        raise TypeError(
            f"{name} is a {type(model).__name__}, whose likelihood is an integral over latent variables. Only Gibbs "
            f"random fields, Unnormalised and closed forms have a deterministic one. Fit it with rvjax.estimate, or "
            f"sample its latent variables in NumPyro and pass the run to rvjax.adapters.from_numpyro."
        )
    if size > expansion.MAX_PARAMETERS:
        raise ValueError(
            f"{name} has {size} parameters, but simulations give an accurate likelihood for at most "
            f"{expansion.MAX_PARAMETERS}. Drop terms, or fit it alone with rvjax.estimate, which has no such limit."
        )


class Order(NamedTuple):
    """For simulations, with an entry for each replica."""

    thetas: np.ndarray
    origins: np.ndarray


class Survey:
    """`order` says what to simulate next, if anything, and `form` is the log-likelihood so far."""

    def __init__(self, model: GibbsModel, name: str, max_replicas: int) -> None:
        self.model = model
        self.name = name
        self.facts = model.describe()
        self.sources = [source.for_simulation() for source in model.sources()]
        self.max_replicas = max_replicas
        self.is_bank = self.facts.is_linear and len(model.parameter_names) <= _MAX_IN_A_BANK
        self.block_size = min(2 ** int(math.log2(max(self.facts.batch_size, 2))), _FEWEST_REPLICAS)
        self.stride = 1 if self.facts.is_exact else _FIRST_STRIDE
        self.memory = 0.0
        self.pilot_sweeps = 0
        self.is_slow = False  # whether its pilot asked for more than the longest burn-in
        self.burn_in_strides: float = BURN_IN
        self.simulations: Simulations | None = None
        self.is_mixed = self.is_placed = False  # whether the last were far enough apart, and made at posterior draws
        self.order: Order | None = None
        self.findings: list[Finding] = []
        self.form: Form

    def take_up(self, simulations: Simulations, stride: int, form: Form, is_mixed: bool) -> None:
        """Goes on from an earlier survey of this model."""
        self.simulations, self.stride, self.form = simulations, stride, form
        self.is_placed, self.is_mixed = True, is_mixed

    def run_pilot(self, key: Array, draws: np.ndarray) -> None:
        """Twins start alike, so they cannot show how slowly that start is forgotten. This does."""
        pilot = sizes.pilot(self.facts, 1, _DECADES, max_bias=0)
        found = choose_length(key, self.model, draws.astype(float_dtype()), None, pilot, ScoreReport)
        self.pilot_sweeps, self.is_slow = int(found.length), bool(int(found.status) & Status.SIMULATION_BIAS)
        self.stride = int(np.clip(self.pilot_sweeps // (2 * BURN_IN), self.stride, _MAX_STRIDE))

    def _burn_in(self) -> int:
        return 0 if self.facts.is_exact else max(math.ceil(self.burn_in_strides * self.stride), self.pilot_sweeps)

    def _widening(self) -> float:
        """On the posterior's spread. It buys the tails at the cost of the middle, and costs more in more dimensions."""
        return 1 + 0.6 / len(self.model.parameter_names)

    def place(self, key: Array, draws: np.ndarray, replicas: int = 1, is_missed: np.ndarray | None = None) -> None:
        """Orders simulations a little more widely than the draws lie, and at some that the last region missed."""
        generator = np.random.default_rng(np.asarray(key))
        replicas = -(-replicas // _FEWEST_REPLICAS) * _FEWEST_REPLICAS
        count = (_FEWEST_REPLICAS if self.is_bank else replicas) // 2
        chosen, centre = draws[np.resize(generator.permutation(len(draws)), count)], draws.mean(0)
        root = spread_root(draws)
        # A few are at the furthest draws, which show any cliff there and reach into a heavy tail.
        distances = np.linalg.norm(np.linalg.solve(root, (draws - centre).T), axis=0)
        chosen[:_FURTHEST] = draws[np.argsort(-distances)[:: max(1, len(draws) // 512)][:_FURTHEST]]
        if is_missed is not None:
            missed = generator.permutation(draws[is_missed])[:_MISSED]
            chosen[count - len(missed) :] = missed
        noise = generator.normal(size=chosen.shape) @ root.T
        wider = centre + self._widening() * (chosen - centre) + _JITTER * noise
        low, high = self.model.box()
        # The model may be undefined beyond a bound that the draws respect, and is often wild close to it.
        is_cut = (wider <= (low + chosen) / 2) & (draws > low).all(0)
        is_cut |= (wider >= (high + chosen) / 2) & (draws < high).all(0)
        thetas = np.where(is_cut.any(1, keepdims=True), chosen, wider)[np.arange(replicas) // 2 % count]
        self.order = Order(thetas.astype(float_dtype()), np.zeros(replicas, np.int32))

    def place_audit(self, draws: np.ndarray) -> None:
        """Orders twins at the draws themselves, of which the second starts far from the data."""
        count = max(self.block_size // 2, 16)
        thetas = np.repeat(draws[np.linspace(0, len(draws) - 1, count).astype(int)], 2, axis=0)
        origins = np.zeros(2 * count, np.int32)
        origins[1::2] = np.resize(np.arange(1, self.facts.num_origins), count)
        self.order = Order(thetas.astype(float_dtype()), origins)

    def count_blocks(self) -> int:
        return 0 if self.order is None else len(self.sources) * len(self.order.thetas) // self.block_size

    def simulate(self, key: Array, number: int) -> Block:
        """One block of the order."""
        assert self.order is not None
        source, place = divmod(number, len(self.order.thetas) // self.block_size)
        thetas, origins = (rows[place * self.block_size :][: self.block_size] for rows in self.order)
        burn_in, stride = np.array([self._burn_in(), self.stride], np.int32)
        return Block(*simulate_block(key, self.sources[source], thetas, origins, burn_in, stride))

    def _collect(self, blocks: list[Block]) -> Simulations:
        assert self.order is not None
        thetas, self.order = self.order.thetas, None
        excess = np.concatenate([block.excess for block in blocks]).reshape(-1, len(thetas), SNAPSHOTS, len(thetas.T))
        if (bad := np.flatnonzero(~np.isfinite(excess).all((0, 2, 3)))).size:
            raise ValueError(
                f"Simulating {self.name} at theta = {thetas[bad[0]]} gave NaN or infinite statistics. Keep theta "
                f"where the model is defined, and give the model a prior with those bounds."
            )
        return Simulations(thetas, excess)

    def absorb(self, blocks: list[Block]) -> None:
        """Pools what was ordered with what was kept, and sets the stride for the next."""
        fresh = self._collect(blocks)
        memory, kept = 0.0 if self.facts.is_exact else fresh.memory(), self.simulations
        is_mixed = memory <= _MAX_MEMORY or self.stride == _MAX_STRIDE
        if kept is None or is_mixed:
            self.simulations = fresh if kept is None else kept.joined(fresh)
            self.form = self._fit(self.simulations)
            self.memory, self.is_mixed = memory, is_mixed
        factor = np.clip(math.log(_MEMORY_AIM) / math.log(np.clip(memory, 1e-3, 0.99)), 0.5, 4)
        if not 0.7 < factor < 1.15:
            self.stride = min(math.ceil(self.stride * factor), _MAX_STRIDE)

    def _fit(self, found: Simulations) -> Form:
        if self.is_bank:
            return Bank(found)
        return Expansion(found.thetas.astype(float), found.scores(), found.batches(), found.information())

    def suits(self, draws: np.ndarray, outside_share: float) -> bool:
        """Whether the simulations so far lie about where these draws do, and so are worth keeping."""
        assert self.simulations is not None
        thetas = self.simulations.thetas.astype(float)
        whitening, size = np.linalg.inv(spread_root(thetas)), thetas.shape[1]
        shift = ((whitening @ (draws.mean(0) - thetas.mean(0))) ** 2).sum()
        width = ((whitening @ spread_root(draws)) ** 2).sum() / size
        return outside_share < 0.1 and shift < 1 + size / 4 and 0.15 < width < 1.5

    def revise(self, key: Array, draws: np.ndarray, is_outside: np.ndarray, excess: float) -> None:
        """Orders what is still needed. `excess` is the error that the form gives the draws' means, over its target."""
        outside_share = float(is_outside.mean())
        if not (self.is_placed and self.is_mixed and self.suits(draws, outside_share)):
            self.simulations, self.is_placed = None, True
            return self.place(key, draws)
        have = self.count_replicas()
        wanted = have * min(_OVERSHOOT * excess**2, _MAX_GROWTH) if excess > _NOISE else have
        if outside_share > MAX_OUTSIDE_SHARE:
            wanted = max(wanted, 1.5 * have)
        if isinstance(self.form, Expansion) and self.form.degree < expansion.LEAST_DEGREE:
            wanted = max(wanted, 2 * expansion.points_for(draws.shape[1], expansion.LEAST_DEGREE))
        if (more := int(min(wanted, self.max_replicas)) - have) > 0:
            self.place(key, draws, more, is_outside)

    def count_replicas(self) -> int:
        return 0 if self.simulations is None else len(self.simulations.thetas)

    def audit(self, key: Array, blocks: list[Block]) -> None:
        """Sets `findings`, from what `place_audit` ordered."""
        twins, sweeps = self._collect(blocks), max(self._burn_in(), 1)
        collapsed, inexact = np.mean([block.shares for block in blocks], 0)
        split = 0.0 if self.facts.is_exact or self.facts.num_origins == 1 else twins.split_share()
        split *= split > _MAX_SPLIT_SHARE
        is_short = self.is_slow or self.memory > _MAX_MEMORY
        memory = self.stride / -math.log10(np.clip(self.memory, 1e-3, 0.99))
        report = ScoreReport(sweeps, memory, collapsed, split, is_short, uncoalesced_share=inexact)
        status = Status.DEGENERATE * bool(split or collapsed > MAX_COLLAPSED_SHARE) | Status.SIMULATION_BIAS * is_short
        self.findings = [Finding(status | Status.NOT_COALESCED * bool(inexact > MAX_UNCOALESCED), report)]
        if self.facts.needs_audit:
            centre = twins.thetas.mean(0)
            verdict = judge_simulator(random.fold_in(key, 1), self.model, centre, sweeps, _AUDIT_SIMULATIONS)
            found = ModelReport(simulator_slope=verdict.slope, simulator_misfit=verdict.misfit)
            self.findings.append(Finding(Status.WRONG_SIMULATOR * bool(verdict.misfit.any()), found))
