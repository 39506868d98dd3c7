"""Slow, plain references that share no code with the package."""

import mpmath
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


def exact_log_sum(log_mu, nu, power):
    """The log of the sum over j >= power of j^power (mu^j / j!)^nu, in mpmath's present precision.

    A wide bell far from 0 is summed at a stride of a third of its width, which is exact to e^-170.
    """
    log_mu, nu = mpmath.mpf(log_mu), mpmath.mpf(nu)
    mu = mpmath.exp(log_mu)
    width = mpmath.sqrt(mu / nu)
    stride = max(mpmath.floor(width / 3), 1) if mu > 20 * width else 1

    def log_term(j):
        return nu * (j * log_mu - mpmath.loggamma(j + 1)) + (mpmath.log(j) if power else 0)

    start = max(mpmath.floor(mu), 1)
    top = max(log_term(start), log_term(max(start - 1, power)))
    total = 0
    for j, step in ((start, stride), (start - stride, -stride)):
        while j >= power and ((gap := log_term(j) - top) > -110 or j < 3):
            total, j = total + mpmath.exp(gap), j + step
    return top + mpmath.log(total * stride)


def exact_log_pgf(count, eta, delta, log_s, order):
    """log G(s) or log G'(s), in mpmath."""
    eta, nu, cdf = mpmath.mpf(eta), mpmath.exp(-mpmath.mpf(delta)), -mpmath.expm1(log_s)
    if count.startswith("compoisson"):
        log_mu = eta / nu if count.endswith("rate") else eta
        return exact_log_sum(log_mu + log_s / nu, nu, order) - order * log_s - exact_log_sum(log_mu, nu, 0)
    mu = mpmath.exp(eta)
    return {
        "poisson": order * eta - mu * cdf,
        "negbin": order * eta - (nu + order) * mpmath.log1p(mu * cdf / nu),
        "bernoulli": (eta if order else mpmath.log1p(mu * mpmath.exp(log_s))) - mpmath.log1p(mu),
        "none": 0 if order else log_s,
    }[count]


def exact_latency(name, w, xi):
    """log S and the log-density of W, in mpmath, for w inside the support."""
    w, xi = mpmath.mpf(w), mpmath.mpf(xi)
    if name == "weibull":
        return -mpmath.exp(w), w - mpmath.exp(w)
    if name == "loglogistic":
        return -mpmath.log1p(mpmath.exp(w)), w - 2 * mpmath.log1p(mpmath.exp(w))
    if name == "lognormal":
        sf, cdf, log_pdf = mpmath.ncdf(-w), mpmath.ncdf(w), mpmath.log(mpmath.npdf(w))
    elif name == "loggev":
        t = (1 + xi * w) ** (-1 / xi) if xi else mpmath.exp(-w)
        sf, cdf, log_pdf = -mpmath.expm1(-t), mpmath.exp(-t), (1 + xi) * mpmath.log(t) - t
    else:
        shape, v = xi**-2, mpmath.exp(xi * w) / xi**2
        above, below = (mpmath.gammainc(shape, *ends, regularized=True) for ends in ((v, mpmath.inf), (0, v)))
        sf, cdf = (above, below) if xi > 0 else (below, above)
        log_pdf = shape * mpmath.log(v) - v - mpmath.loggamma(shape) + mpmath.log(abs(xi))
    return mpmath.log(sf) if sf < 0.5 else mpmath.log1p(-cdf), log_pdf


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


def row_normal(params, data):
    """A user's likelihood that pickles can name."""
    return -((data["y"] - params["m"]) ** 2) / 2
