"""The population sampler: independent islands of walkers, which need no gradient and no mode."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import special

from .._arguments import whole
from ..diagnostics import has_mixed
from ..kernels import Density, Position
from ..numerics import key_from, usual_tracing
from ..runtime import Call, Pipeline
from ._island import (
    FINISHED,
    LONGEST_POPULATION_STRIDE,
    LONGEST_SETTLING_THIN,
    MOST_TEMPERINGS,
    SETTLING,
    SLOTS,
    WALKERS,
    Island,
    Visits,
    Wishes,
    advance,
    new_island,
    slots_for,
)
from ._population_proposal import component_count
from ._run import Draws, Run, Settings
from ._target import ZERO_DENSITY, Target

_ATTEMPTS, _STRIDE_GROWTH = 2, 3
_NO_LIMIT = np.iinfo(np.int32).max


class PopulationInfo(NamedTuple):
    """One value for each chain."""

    log_evidence: Array  # the log of the density's integral, by importance sampling from the frozen proposal
    log_evidence_mcse: Array
    acceptance_rate: Array
    stride: Array  # steps of a walker for each draw
    rounds: Array  # of tempering and settling
    reached_posterior: Array  # if not, the draws are from a flatter density
    nan_proposals: Array


def _chain(island: Island, draws: int) -> Visits:
    """One walker's points after another's, so that a walker that is stuck shows as autocorrelation."""
    slots = slots_for(draws)
    return jax.tree.map(
        lambda a: a[:slots].swapaxes(0, 1).reshape(slots * WALKERS, *a.shape[2:])[:draws], island.stored
    )


def _info(island: Island) -> PopulationInfo:
    tally = island.tally
    steps = 2 * tally.ratios / WALKERS  # every second one is an independence proposal
    log_evidence = tally.log_ratios - jnp.log(tally.ratios)
    error = jnp.sqrt(jnp.maximum(jnp.exp(tally.log_squares - 2 * tally.log_ratios) - 1 / tally.ratios, 0))
    return PopulationInfo(
        log_evidence,
        error,
        tally.accepted / steps,
        island.thin,
        island.rounds,
        island.temperature == 1,
        tally.undefined,
    )


@usual_tracing()
def population(
    key: Array, log_density: Density, position: Position, *, chains: int = 4, draws: int = 1000
) -> tuple[Position, PopulationInfo]:
    """A whole fit as one pure function, which works under `jit` and `vmap`.

    `position` gives the shapes of the unconstrained sites, and the point around which the search begins. Each site of
    the result has shape (chain, draw, ...). The info has, for each chain, `log_evidence` with `log_evidence_mcse`,
    `acceptance_rate`, `nan_proposals` and `reached_posterior`. It gives no verdict: check the chains with ArviZ.

    >>> draws, info = jc.samplers.population(jax.random.key(0), lambda p: dist.Normal(3).log_prob(p["x"]), {"x": 0.0})
    >>> round(float(draws["x"].mean())), round(float(info.log_evidence.mean()))
    (3, 0)
    """
    chains, draws = whole("chains", chains, 1), whole("draws", draws, 1)
    centre, unravel = ravel_pytree(jax.tree.map(lambda a: jnp.asarray(a, float), position))

    def densities(x: Array, _: Array) -> Array:
        return jax.vmap(lambda point: log_density(unravel(point)))(x)

    def one_chain(key: Array) -> tuple[Position, PopulationInfo]:
        island = advance(densities, new_island(key, centre[None], 0, draws), draws, Wishes(), _NO_LIMIT)
        return jax.vmap(unravel)(_chain(island, draws).x), _info(island)

    return jax.vmap(one_chain)(jax.random.split(key, chains))


# A fit runs the same three steps as stages of the engine, which spreads the chains over cores and can stop them.


@dataclass(frozen=True)
class _Found:
    noise_size: int
    draws: int

    def __call__(self, centres: Array, key: Array) -> Island:
        return new_island(key_from(key), centres, self.noise_size, self.draws)


def advance_island(target: Target, island: Island, budget: Array, draws: Array, *wishes: Array) -> tuple[Island, Array]:
    """The sliced stage that runs an island to its end."""
    island = advance(lambda x, noise: target.visit(x, noise)[0], island, draws, Wishes(*wishes), budget)
    return island, island.phase == FINISHED


@dataclass(frozen=True)
class _Harvest:
    draws: int

    def __call__(self, target: Target, island: Island) -> tuple[Position, Array, PopulationInfo]:
        points = _chain(island, self.draws)
        values = lax.map(lambda p: target.visit(p.x[None], p.noise[None])[1], points)
        return {name: a[:, 0] for name, a in values.items()}, points.log_p, _info(island)


def _pooled_evidence(info: PopulationInfo) -> dict[str, float]:
    """The error is the larger of those within and between the chains."""
    each, chains = np.asarray(info.log_evidence, float), len(info.log_evidence)
    within = np.linalg.norm(info.log_evidence_mcse) / chains
    between = each.std(ddof=1) / np.sqrt(chains) if chains > 1 else 0.0
    pooled = special.logsumexp(each) - np.log(chains)
    return {"log_evidence": float(pooled), "log_evidence_mcse": float(max(within, between))}


def _as_run(draws: Draws, log_p: np.ndarray, info: PopulationInfo, attempts: int) -> Run:
    report = {
        "sampler": "population",
        "warmup": int(info.rounds.max()) * SLOTS,
        "stride": int(info.stride.max()),
        "attempts": attempts,
        "nan_proposals": int(info.nan_proposals.sum()),
        "problems": [],
        **_pooled_evidence(info),
    }
    if not info.reached_posterior.all():
        report["problems"] = [
            f"The population did not reach the posterior in {MOST_TEMPERINGS} temperatures, so the draws are too wide. "
            "Tighten the priors, or try sampler='nuts'."
        ]
    rates = np.repeat(np.nan_to_num(info.acceptance_rate)[:, None], log_p.shape[1], 1)
    return Run(draws, {"lp": log_p, "acceptance_rate": rates}, report).diagnosed()


def run_population(
    target: Target, centres: np.ndarray, rng: np.random.Generator, settings: Settings, choose_stride: bool
) -> Pipeline[Run]:
    """Draws from islands that begin around the rows of `centres`.

    With `choose_stride`, a run that fails its diagnostics settles further, and is repeated at a longer stride.
    """
    settings.require_memory((centres.shape[1] + target.noise_size) * (1 + SLOTS * WALKERS // settings.draws))
    keys = rng.integers(2**32, size=(settings.chains, 2), dtype=np.uint32)
    centres = np.resize(centres, (component_count(centres.shape[1]), centres.shape[1]))
    islands = yield Call(_Found(target.noise_size, settings.draws), centres, keys)
    longest = settings.thin * LONGEST_POPULATION_STRIDE if choose_stride else settings.thin
    wishes = Wishes(settings.thin, longest, -1 if settings.warmup is None else settings.warmup)
    yield Call(_Harvest(settings.draws), target, islands, ahead=True)
    for attempt in range(1, _ATTEMPTS + 1):
        progress = ("population", attempt - 1, _ATTEMPTS)
        islands = yield Call(
            advance_island, target, islands, (settings.draws, *map(int, wishes)), sliced=True, progress=progress
        )
        if not (islands.stored.log_p > -np.inf).any((1, 2)).all():
            raise ValueError(ZERO_DENSITY)
        draws, log_p, info = yield Call(_Harvest(settings.draws), target, islands)
        run = _as_run(draws, log_p, info, attempt)
        can_improve = choose_stride and settings.can_be_judged and not run.report["problems"]
        if not can_improve or has_mixed(run.diagnostics()):
            break
        wishes = wishes._replace(shortest_stride=min(_STRIDE_GROWTH * run.report["stride"], longest))
        islands = islands._replace(
            phase=np.full_like(islands.phase, SETTLING),
            step=np.zeros_like(islands.step),
            thin=np.full_like(islands.thin, LONGEST_SETTLING_THIN),
        )
    return run
