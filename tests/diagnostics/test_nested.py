"""Superchains, on autoregressions whose variances are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcure.diagnostics import SUPERCHAINS, Mixing, diagnose, has_mixed, superchain_of
from jaxcure.diagnostics._nested import nested_variance_ratio
from tests.oracle import Z


def chains(rho, remembered=0.0, copies=200, shape=(1024, 4)):
    """Standard normal draws of shape (chain, draw, copy). A share of their variance is common to a superchain."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*shape, copies))
    for i in range(1, shape[1]):
        x[:, i] = rho * x[:, i - 1] + np.sqrt(1 - rho**2) * x[:, i]
    common = rng.normal(size=(SUPERCHAINS, 1, copies))[superchain_of(shape[0])]
    return np.sqrt(1 - remembered) * x + np.sqrt(remembered) * common


def test_nested_r_hat_is_the_papers_less_its_persistent_part():
    x = chains(0.5, 0.2, 1).reshape(SUPERCHAINS, 64, 4)
    among_chains, within_chains = x.mean(2).var(1, ddof=1).mean(), x.var(2, ddof=1).mean()
    papers = 1 + x.mean((1, 2)).var(ddof=1) / (among_chains + within_chains)
    persistent = among_chains / 64 / (among_chains + within_chains)
    assert nested_variance_ratio(x.reshape(1, 1024, 4)).item() == pytest.approx(papers - persistent)


@pytest.mark.parametrize("rho", [0, 0.6])
def test_mixed_chains_pass_with_the_true_error(rho):
    table = diagnose(chains(rho), nested=True)
    true = np.sqrt(np.mean(rho ** np.abs(np.subtract.outer(range(4), range(4)))) / 1024)
    assert np.mean([has_mixed(row[None]) for row in table]) >= 0.99
    # It is the larger of two estimates, of which the rough one has 15 degrees of freedom.
    rough = np.sqrt(np.random.default_rng(1).chisquare(15, 10_000) / 15).clip(1)
    assert Mixing.of(table).mcse.mean() / true == pytest.approx(rough.mean(), abs=Z * rough.std() / 200**0.5)


def test_a_remembered_start_fails_and_widens_the_error():
    mixing = Mixing.of(diagnose(chains(0.6, remembered=0.15), nested=True))
    assert (mixing.r_hat > 1.01).all()
    assert np.mean(mixing.mcse**2) == pytest.approx(0.15 / 16 + 0.85 * 0.61 / 1024, rel=Z * (2 / 15 / 200) ** 0.5)


@pytest.mark.parametrize("change", [lambda x, t: x + 0.15 * t, lambda x, t: x * (1 + 0.2 * t)], ids=["mean", "spread"])
def test_chains_that_all_drift_alike_fail(change):
    drifting = change(chains(0.6, copies=20), np.arange(4)[:, None])
    assert (Mixing.of(diagnose(drifting, nested=True)).r_hat > 1.01).all()


@given(st.integers(64, 300), st.integers(1, 5))
def test_any_number_of_chains_and_draws_is_judged(count, draws):
    assert np.ptp(np.bincount(superchain_of(count), minlength=SUPERCHAINS)) <= 1
    assert np.isfinite(diagnose(chains(0.3, copies=1, shape=(count, draws)), nested=True)).all()
