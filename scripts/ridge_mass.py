"""The reference study's marginal posterior of gamma_0 under N(0, 10^2) priors, by a likelihood of its own.

    python scripts/ridge_mass.py DATA.csv [GAMMA_0 ...]

The file has the columns time, event and x. At each gamma_0 of a grid, the other four parameters are integrated out by
importance sampling round their conditional mode, so the ridge toward nu = 0 cannot be missed. It prints the mass above
each given value, beside the share of jaxcure's draws there. The plateau is not covered.
"""

import sys

import numpy as np
import pandas as pd
from scipy import interpolate, optimize, special, stats

import jaxcure as jc


def log_posterior(data: pd.DataFrame, gamma: float, z: np.ndarray) -> float:
    """z holds beta / (1 + e^gamma_0), gamma_1 and xi. The series is summed until its terms fall under e^-35."""
    (x, rows), event, w = (
        np.unique(data["x"], return_inverse=True),
        data["event"].to_numpy(),
        np.log(data["time"].to_numpy()),
    )
    stretch, xi, j = 1 + np.exp(gamma), z[3], np.arange(32.0)
    if abs(xi) >= 1 or (1 + xi * w <= 0).any():
        return -1e9
    eta, nu = stretch * (z[0] + z[1] * x), np.exp(-gamma - z[2] * x)
    while (logs := nu * (np.outer(j, eta) - special.gammaln(j + 1)[:, None]))[-1].max() > -35:
        if len(j := np.arange(int(1.5 * len(j)))) > 20_000:
            return -1e9
    terms, t = special.softmax(logs, 0), (1 + xi * w) ** (-1 / xi)
    survival, value, slope = -np.expm1(-t), 0.0, 0.0
    for term in terms[::-1]:
        value, slope = value * survival + term[rows], slope * survival + value
    likelihood = np.where(event, np.log(slope) + (1 + xi) * np.log(t) - t - w, np.log(value)).sum()
    return likelihood - (stretch**2 * z[:2] @ z[:2] + gamma**2 + z[2] ** 2) / 200 + 2 * np.log(stretch)


def log_marginal(data: pd.DataFrame, gamma: float, rng: np.random.Generator) -> float:
    def depth(z: np.ndarray) -> float:
        return -log_posterior(data, gamma, z)

    start = np.array(
        [(1 - 0.02 * np.exp(1.5 * gamma)) / (1 + np.exp(gamma)) if gamma < 2.5 else -0.05, 0.03, 0.01, 0.28]
    )
    best, h = optimize.minimize(depth, start, method="Nelder-Mead").x, 5e-4 * np.eye(4)
    hessian = [
        [depth(best + u + v) - depth(best + u - v) - depth(best - u + v) + depth(best - u - v) for u in h] for v in h
    ]
    proposal = stats.multivariate_t(best, 1.5e-6 * np.linalg.inv(hessian), df=4, seed=rng)
    points = proposal.rvs(600)
    return float(special.logsumexp([-depth(z) for z in points] - proposal.logpdf(points)))


if __name__ == "__main__":
    from cases import study_model

    data, grid, fine = jc.read_table(sys.argv[1]), np.arange(-0.5, 5.6, 0.5), np.linspace(-0.5, 5.5, 6001)
    rng = np.random.default_rng(0)
    mass = special.softmax(interpolate.CubicSpline(grid, [log_marginal(data, gamma, rng) for gamma in grid])(fine))
    draws = study_model().fit(data, draws=5000, progress=False).idata.posterior["gamma"][..., 0]
    for cut in map(float, sys.argv[2:] or [2, 3, 4]):
        print(
            f"P(gamma_0 > {cut:g}): {mass[fine > cut].sum():.4f} by quadrature, "
            f"{float((draws > cut).mean()):.4f} by jaxcure"
        )
