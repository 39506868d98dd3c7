"""Slow, plain references that share no code with the package."""

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

Z = 4.5  # standard errors allowed to a Monte Carlo estimate


def compoisson_table(mu, nu):
    """Counts, their probabilities and log Z, by summing every term that matters in extended precision."""
    reach = int(12 * np.sqrt(mu / nu) + 60 / nu + 30)
    mode = int(mu)
    j = np.arange(max(mode - reach, 0), mode + reach)
    steps = nu * np.log(np.longdouble(mu) / np.maximum(j, 1))
    steps[0] = 0
    logs = np.cumsum(steps)
    logs -= logs[mode - j[0]]
    total = np.exp(logs).sum()
    log_z = nu * (mode * np.log(mu) - special.gammaln(mode + 1)) + np.log(total)
    return j, (np.exp(logs) / total).astype(float), float(log_z)


def latency_law(name, xi=0.0):
    """The law of W."""
    if name == "gengamma" and xi != 0:
        return _GenGamma(xi)
    return {
        "loggev": stats.genextreme(-xi),
        "weibull": stats.gumbel_l(),
        "exponential": stats.gumbel_l(),
        "lognormal": stats.norm(),
        "gengamma": stats.norm(),
        "loglogistic": stats.logistic(),
    }[name]


class _GenGamma:
    def __init__(self, xi):
        self.xi, self.v = xi, stats.gamma(xi**-2)

    def sf(self, w):
        return (self.v.sf if self.xi > 0 else self.v.cdf)(np.exp(self.xi * w) / self.xi**2)

    def pdf(self, w):
        v = np.exp(self.xi * w) / self.xi**2
        return self.v.pdf(v) * v * abs(self.xi)


def count_table(name, eta, delta=0.0):
    """Counts and their probabilities."""
    if name.startswith("compoisson"):
        nu = np.exp(-delta)
        return compoisson_table(np.exp(eta / nu if name.endswith("rate") else eta), nu)[:2]
    j, size = np.arange(3000), np.exp(-delta)
    law = {
        "poisson": stats.poisson(np.exp(eta)),
        "negbin": stats.nbinom(size, size / (size + np.exp(eta))),
        "bernoulli": stats.bernoulli(special.expit(eta)),
        "none": stats.bernoulli(1.0),
    }[name]
    return j, law.pmf(j)


def z_score(draws, expected):
    """How many Monte Carlo errors the mean of (chain, draw) values lies from `expected`."""
    draws = np.asarray(draws, float)
    return float((draws.mean() - expected) / (draws.std() / np.sqrt(effective_sample_size(draws))))


def assert_follows(draws, law):
    """The (chain, draw) values have the law's quantiles."""
    for level in (0.05, 0.3, 0.5, 0.7, 0.95):
        point = law.ppf(level)
        assert abs(z_score(np.asarray(draws) <= point, law.cdf(point))) < Z, level


def assert_same_mean(a, b):
    """Two (chain, draw, ...) samples agree in every element."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    error = np.sqrt(sum(x.var((0, 1)) / effective_sample_size(x) for x in (a, b)))
    assert np.all(np.abs(a.mean((0, 1)) - b.mean((0, 1))) < Z * error)
