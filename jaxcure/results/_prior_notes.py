"""Which coefficients the prior decides."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import Values
from ..posterior import Site, prior_moments, set_up
from ..runtime import Call, Engine, Polish
from ._record import Record

_COEFFICIENTS = ("beta", "gamma", "alpha", "xi", "theta", "omega", "zeta")
_LITTLE_LEARNT = 0.55  # the posterior's standard deviation over the prior's
_SENSITIVE = 0.5  # posterior standard deviations that the mean moves, per unit of the prior's power
_DRAWS = 2000  # they give that slope to about 0.05


def _log_prior(sites: tuple[Site, ...], coordinates: Values) -> Array:
    return sum((jax.vmap(site.log_prob)(coordinates[site.name]) for site in sites), jnp.zeros(()))


def _prior_spread(site: Site) -> np.ndarray:
    if site.prior is None:
        return np.array(np.inf)
    _, spread = prior_moments(site.prior)
    return np.linalg.norm(site.basis * spread, axis=1) if site.prior_on == "coordinates" else spread


def prior_notes(record: Record, by_design: Collection[str] = ()) -> list[str]:
    """Notes on coefficients that the data hardly narrow, and on those that the prior holds back against the data.

    The second are found as Kallioinen and others (2023) do. With the prior raised to a power, the slope of a
    posterior mean in that power is the parameter's covariance with the log prior. The elements in `by_design` are
    meant to follow their prior.
    """
    problem, values = record.problem, record.values
    sites = tuple(site for site in set_up(problem).posterior.sites if site.name in _COEFFICIENTS)
    if not sites:
        return []
    chosen = np.linspace(0, len(values[sites[0].name]) - 1, _DRAWS).astype(int)
    draws = {site.name: values[site.name][chosen] for site in sites}
    coordinates = {
        site.name: (draws[site.name] if site.basis is None else np.linalg.solve(site.basis, draws[site.name].T).T)[None]
        for site in sites
    }
    log_prior = Engine(user_code=problem.runs_user_code).call(Call(_log_prior, sites, coordinates, polish=Polish.NONE))[
        0
    ]
    vague, held = [], []
    for site in sites:
        own = draws[site.name].reshape(_DRAWS, -1)
        spread = values[site.name].std(0).ravel()
        with np.errstate(invalid="ignore", divide="ignore"):
            narrowing = spread / np.ravel(_prior_spread(site))
            slopes = (log_prior - log_prior.mean()) @ (own - own.mean(0)) / _DRAWS / spread
        for label, ratio, slope in zip(problem.elements([site.name]), narrowing, slopes, strict=True):
            if label in by_design:
                continue
            if ratio > _LITTLE_LEARNT:
                vague.append(label)
            elif abs(slope) > _SENSITIVE:
                held.append(label)
    notes = []
    if vague:
        notes.append(f"The data say little about {', '.join(vague)} beyond the prior.")
    if held:
        notes.append(f"The prior decides {', '.join(held)}: a wider one would give clearly other values.")
    return [" ".join([*notes, "Try other priors before relying on that."])] if notes else []
