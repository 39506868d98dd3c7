"""Which coefficients the prior decides."""

from collections.abc import Collection

import numpy as np

from .._arguments import listed
from ..posterior import Site, prior_moments, set_up
from ..runtime import Draws
from ._record import Record

_COEFFICIENTS = ("beta", "gamma", "alpha", "xi", "theta", "omega", "zeta")
LITTLE_LEARNT = 0.55  # the posterior's standard deviation over the prior's
SENSITIVE = 0.5  # posterior standard deviations that the mean moves, per unit of the prior's power
_MOST_NAMED = 12


def _prior_spread(site: Site) -> np.ndarray:
    if site.prior is None:
        return np.array(np.inf)
    _, spread = prior_moments(site.prior)
    return np.linalg.norm(site.basis * spread, axis=1) if site.prior_on == "coordinates" else spread


def prior_notes(record: Record, log_priors: Draws, by_design: Collection[str] = (), remedy: str = "") -> list[str]:
    """Notes on coefficients that the data hardly narrow, and on those that the prior holds back against the data.

    The second are found as Kallioinen and others (2023) do. With the prior raised to a power, the slope of a
    posterior mean in that power is the parameter's covariance with the log prior. The elements in `by_design` are
    meant to follow their prior. `remedy` is the model's own advice.
    """
    problem, count = record.problem, record.draw_count
    sites = [site for site in set_up(problem).posterior.sites if site.name in _COEFFICIENTS]
    log_prior, vague, held = sum((log_priors[site.name].ravel() for site in sites), np.zeros(count)), [], []
    for site in sites:
        own = record.values[site.name].reshape(count, -1)
        spread = own.std(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            narrowing = spread / np.ravel(_prior_spread(site))
            slopes = (log_prior - log_prior.mean()) @ (own - own.mean(0)) / count / spread
        for label, ratio, slope in zip(problem.elements([site.name]), narrowing, slopes, strict=True):
            if label in by_design:
                continue
            if ratio > LITTLE_LEARNT:
                vague.append(label)
            elif abs(slope) > SENSITIVE:
                held.append(label)
    if not (vague or held):
        return []
    parts = []
    if vague:
        parts.append(f"The data say little about {listed(vague, _MOST_NAMED)} beyond the prior.")
    if held:
        parts.append(f"The prior decides {listed(held, _MOST_NAMED)}: a wider one would give clearly other values.")
    parts.append(
        "See how far the answers move with fit.sensitivity() or jaxcure sensitivity, and set priors of your own."
    )
    return [" ".join([*parts, remedy]).strip()]
