"""Runs the population sampler, with its islands spread over the cores.

An island is a chain. Many short chains cannot afford one each, so there an island is a superchain, whose draws are
dealt to its members.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .. import samplers
from ..diagnostics import SUPERCHAINS, diagnose, has_mixed, superchain_of
from ..numerics import Values, key_from
from ._compiled import Optimisation, Partial
from ._drivers import Start
from ._engine import Call, Engine
from ._run import ZERO_DENSITY, Draws, Run, Settings, state_like

_STRIDE_GROWTH = 3  # in a second attempt


def _found(shared: tuple[Array, Array, Array], chain: Array, noise_size: int, draws: int) -> samplers.Island:
    key_data, centres, scale = shared
    return samplers.new_island(jax.random.fold_in(key_from(key_data), chain), centres, scale, noise_size, draws)


def _advance(
    shared: tuple[samplers.Target, samplers.KnownModes | None, samplers.StrideLimits],
    island: samplers.Island,
    budget: Array,
    draws: Array,
) -> tuple[samplers.Island, Array]:
    target, modes, limits = shared

    def densities(x: Array, noise: Array) -> Array:
        return samplers.where_needed(target.log_densities, x, noise, jnp.ones(len(x), bool), target.efforts(x))

    island = samplers.advance_island(densities, island, draws, limits, budget, modes)
    return island, island.phase == samplers.FINISHED


def _island_draws(
    target: samplers.Target, island: samplers.Island, draws: int
) -> tuple[Values, Array, Array, samplers.PopulationInfo]:
    chain, info = samplers.island_draws(island, draws)
    return target.parameters(chain.x, chain.noise), chain.x, chain.log_p, info


def _problems(islands: samplers.Island) -> list[str]:
    """What R-hat and the effective sizes would not show."""
    if (islands.temperature < 1).any():
        return [
            f"The population did not reach the posterior in {samplers.MOST_TEMPERINGS} temperatures, so the draws "
            "are too wide. Tighten the priors, or try sampler='nuts'."
        ]
    # Slow walkers seldom enter a narrow region, such as a funnel's neck, and all chains then miss it alike.
    if (slowest := islands.correlation_time.max()) > max(
        2 * samplers.StrideLimits().longest_stride, islands.thin.min()
    ):
        return [
            f"The population's walkers take about {slowest:.0f} steps to cross the posterior, so they may miss a "
            "narrow part of it. Write a hierarchical model in its non-centred form, tighten the priors, or raise thin "
            "well past that number."
        ]
    return []


def _as_run(
    draws: Draws, log_p: np.ndarray, info: samplers.PopulationInfo, islands: samplers.Island, attempts: int
) -> Run:
    """The evidence's error is the larger of those within and between the chains."""
    evidences, chains = np.asarray(info.log_evidence, float), len(log_p)
    between = evidences.std(ddof=1) / np.sqrt(chains) if chains > 1 else 0.0
    report = {
        "warmup": int(info.rounds.max()) * samplers.SLOTS,
        "stride": int(info.stride.max()),
        "attempts": attempts,
        "nan_proposals": int(info.nan_proposals.sum()),
        "problems": _problems(islands),
        "log_evidence": float(special.logsumexp(evidences) - np.log(chains)),
        "log_evidence_mcse": float(max(np.linalg.norm(info.log_evidence_mcse) / chains, between)),
    }
    rates = np.repeat(np.nan_to_num(info.acceptance_rate)[:, None], log_p.shape[1], 1)
    last_state = list(map(np.array, jax.tree.leaves(_without_draws(islands))))
    return Run(draws, {"lp": log_p, "acceptance_rate": rates}, report, last_state=last_state)


def _without_draws(islands: samplers.Island) -> samplers.Island:
    return islands._replace(stored=jax.tree.map(lambda _: None, islands.stored))


def _dealt(run: Run, settings: Settings) -> Run:
    """The run of an island for each superchain, as that of its chains."""
    groups = superchain_of(settings.chains)
    members = np.arange(settings.chains) - np.searchsorted(groups, groups)
    indices = groups[:, None], members[:, None] * settings.draws + np.arange(settings.draws)
    draws, stats = jax.tree.map(lambda a: a[indices], (run.draws, run.stats))
    return run._replace(draws=draws, stats=stats, report=run.report | {"superchains": SUPERCHAINS})


class _Attempt(NamedTuple):
    number: int
    limits: samplers.StrideLimits
    islands: samplers.Island


def run_population(
    engine: Engine,
    starts: Sequence[Start],
    settings: Settings,
    choose_stride: bool,
    last_state: Sequence[np.ndarray] = (),
) -> list[Run]:
    """Draws from islands that begin around each start's points, or that go on from the `last_state` of a run.

    With `choose_stride`, a run that fails its diagnostics settles further, and is repeated once at a longer stride.
    """
    asked, are_shared = settings, len(last_state[0]) < settings.chains if last_state else settings.are_short
    if are_shared:
        draws = math.ceil(settings.chains / SUPERCHAINS) * settings.draws
        settings = replace(settings, chains=SUPERCHAINS, draws=draws)
    d, noise_size = len(starts[0].scale), starts[0].target.noise_size
    settings.require_memory((d + noise_size) * (1 + samplers.SLOTS * samplers.WALKERS // settings.draws))
    longest = settings.thin * (int(samplers.StrideLimits().longest_stride) if choose_stride else 1)
    limits = samplers.StrideLimits(settings.thin, longest, -1 if settings.warmup is None else settings.warmup)
    found = Partial.of(_found, noise_size=noise_size, draws=settings.draws)
    gathered = Partial.of(_island_draws, draws=settings.draws)
    shared = [(start.key_data, np.resize(start.points, (samplers.CENTRES, d)), start.scale) for start in starts]
    islands = engine.call_each(
        [Call(found, own, np.arange(settings.chains), optimisation=Optimisation.NONE) for own in shared]
    )
    if last_state:
        last = state_like(_without_draws(islands[0]), last_state)
        islands, choose_stride = [samplers.keeping_again(last._replace(stored=islands[0].stored))], False
    attempts = {i: engine.resumed("population", _Attempt(1, limits, own)) for i, own in enumerate(islands)}
    runs: dict[int, Run] = {}

    def after_slice(islands: samplers.Island) -> None:
        engine.remember("population", attempts[min(attempts)]._replace(islands=islands))
        engine.watch("population", int(100 * islands.temperature.min()), 100)

    while attempts:
        calls = [
            Call(_advance, (starts[i].target, starts[i].modes, a.limits), a.islands, (settings.draws,))
            for i, a in attempts.items()
        ]
        ends = dict(zip(attempts, engine.to_end(calls, after_slice), strict=True))
        if not all((end.stored.log_p > -np.inf).any((1, 2)).all() for end in ends.values()):
            raise ValueError(ZERO_DENSITY)
        harvests = engine.call_each(
            [Call(gathered, starts[i].target, ends[i], optimisation=Optimisation.NONE) for i in ends]
        )
        for i, (draws, x, log_p, info) in zip(ends, harvests, strict=True):
            number = int(attempts.pop(i).number)
            run = _as_run(draws, log_p, info, ends[i], number)
            runs[i] = _dealt(run, asked) if are_shared else run
            can_improve = number == 1 and choose_stride and asked.can_be_judged and info.reached_posterior.all()
            if can_improve and (run.report["problems"] or not has_mixed(diagnose(x))):
                slower = limits._replace(shortest_stride=min(_STRIDE_GROWTH * run.report["stride"], longest))
                attempts[i] = _Attempt(2, slower, samplers.resettled(ends[i]))
    return [runs[i] for i in range(len(starts))]
