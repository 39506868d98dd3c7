"""The posterior mass past some value, by importance sampling with a likelihood that shares no code with jaxcure.

    python scripts/tail_mass.py data.csv "Surv(time, event) ~ age" "gamma[Intercept]" 1.7

It is for the default cure model under its default priors. A fit's draws only shape the proposal, in the plain
parameters, so a fault in the fit's density, Jacobians or sampler would show as a gap between the two figures.
"""

import argparse

import formulaic
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxcure as jc

COMPONENTS, NEIGHBOURS = 150, 400


def log_series(log_mu: np.ndarray, nu: float, order: np.ndarray) -> np.ndarray:
    """The log of the sum over j of j^order (mu^j / j!)^nu, from every term that matters."""
    mu = np.exp(log_mu)
    reach = np.ceil(9 * np.sqrt(mu / nu) + 35 / nu + 5)
    first = np.maximum(np.floor(mu) - reach, 0)
    stride = np.where(first > 0, np.maximum(np.floor(np.sqrt(mu / nu) / 3), 1), 1)  # a smooth bell needs few points
    j = first + stride * np.arange(((mu + reach - first) / stride).max() + 1)[:, None]
    terms = nu * (j * log_mu - special.gammaln(j + 1)) + special.xlogy(order, j)
    return special.logsumexp(terms, 0) + np.log(stride)


def log_likelihood(point: np.ndarray, x: np.ndarray, time: np.ndarray, event: np.ndarray) -> float:
    """At (beta, gamma, alpha, log sigma, xi)."""
    *beta, gamma, alpha, log_sigma, xi = point
    eta, nu, w = x @ beta, np.exp(-gamma), (np.log(time) - alpha) / np.exp(log_sigma)
    if abs(xi) >= 1 or abs(gamma) > 6 or eta.max() > 25 or (1 + xi * w[event > 0] <= 0).any():
        return -np.inf  # outside the support, or six prior standard deviations out
    minus_log_cdf = np.maximum(1 + xi * w, 1e-200) ** (-1 / xi)
    log_s = np.maximum(
        np.where(minus_log_cdf > 1, np.log1p(-np.exp(-minus_log_cdf)), np.log(-np.expm1(-minus_log_cdf))), -700
    )
    log_f = (1 + xi) * np.log(minus_log_cdf) - minus_log_cdf - log_sigma - np.log(time)
    rows = log_series(eta + log_s / nu, nu, event) - log_series(eta, nu, 0 * event)
    return float(rows.sum() + (log_f - log_s)[event > 0].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "formula", "parameter"):
        parser.add_argument(name)
    parser.add_argument("value", type=float)
    parser.add_argument("--points", type=int, default=30_000)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    data = pd.read_csv(arguments.data)
    fit = jc.CureModel(arguments.formula).fit(data, draws=10_000, progress=False)
    column = list(fit.summary().index).index(arguments.parameter)
    draws = np.hstack([fit.idata.posterior[k].values.reshape(40_000, -1) for k in fit.priors])
    own = draws[:, column] > arguments.value
    draws[:, -2] = np.log(draws[:, -2])

    # Local t's, each with the shape of its centre's neighbours in the count's and the latency's parameters.
    loose, parts = stats.zscore(draws[:, [0, -4, -3, -2]]), []
    chances = 1 + 20 * own
    for centre in rng.choice(len(draws), COMPONENTS, p=chances / chances.sum()):
        near = draws[np.argsort(((loose - loose[centre]) ** 2).sum(1))[:NEIGHBOURS]]
        parts.append(stats.multivariate_t(near.mean(0), 1.2 * np.cov(near.T), 7, seed=rng))
    points = np.vstack([part.rvs(arguments.points // COMPONENTS) for part in parts])
    log_q = special.logsumexp([part.logpdf(points) for part in parts], 0)

    priors = fit.priors
    log_p = stats.multivariate_normal(
        priors["beta"].loc, stats.Covariance.from_cholesky(priors["beta"].scale_tril)
    ).logpdf(points[:, :-4])
    for name, values in zip(("gamma", "alpha", "sigma"), points[:, -4:-1].T, strict=True):
        log_p += stats.norm.logpdf(values, priors[name].loc, priors[name].scale)  # sigma's is log-normal
    x = np.asarray(formulaic.model_matrix(arguments.formula.partition("~")[2], data), float)
    with np.errstate(all="ignore"):
        log_p += [log_likelihood(point, x, data["time"].to_numpy(), data["event"].to_numpy()) for point in points]
    weights = special.softmax(log_p - log_q)
    past = (np.exp(points[:, column]) if arguments.parameter == "sigma" else points[:, column]) > arguments.value
    share = weights @ past
    error = np.linalg.norm(weights * (past - share))
    print(
        f"importance sampling {share:.2%} +- {error:.2%} (ESS {1 / (weights @ weights):,.0f}); jaxcure {own.mean():.2%}"
    )


if __name__ == "__main__":
    main()
