"""The frontier against linear programming, and acceptability and the value of information against the normal law."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxcure.api import CostEffectiveness
from jaxcure.decisions._decision import Account, Decision
from tests.oracle import Z


def with_totals(costs, qalys):
    """A result whose strategies 0, 1, ... have these draws, given with the shape (strategy, draw)."""
    accounts = {}
    for name, (cost, gain) in enumerate(np.stack([costs, qalys], 1).astype(float)[..., None]):
        values = {"life_years": gain, "qalys": gain, "cost_in_state": cost, "cost_on_entry": 0 * cost}
        accounts[name] = Account(["alive"], ["alive"], values)
    return CostEffectiveness(Decision(accounts, pd.DataFrame(), pd.DataFrame(), "", {}, [], [], None, None))


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(-3, 8), st.integers(0, 6)), min_size=2, max_size=7))
def test_a_strategy_is_off_the_frontier_just_if_some_mix_of_the_others_does_better(points):
    costs, qalys = np.transpose(points)
    table = with_totals(1000.1 * costs[:, None], 0.1 * qalys[:, None]).summary()
    assert table["cost"].is_monotonic_increasing
    for name, (cost, gain) in enumerate(points):
        limits = {"A_ub": [costs, -qalys], "b_ub": [cost, -gain], "A_eq": [np.ones(len(points))], "b_eq": [1]}
        is_beaten = optimize.linprog(costs - qalys, **limits).fun < cost - gain - 1e-7
        by_one = any(other != (cost, gain) and other[0] <= cost and other[1] >= gain for other in points)
        assert table.loc[name, "status"] == (
            "dominated" if by_one else "extendedly dominated" if is_beaten else "on the frontier"
        )
    front = table[table["status"] == "on the frontier"].drop_duplicates("cost")
    np.testing.assert_allclose(front["icer"], front["cost"].diff() / front["qalys"].diff())
    assert table.loc[table["status"] != "on the frontier", "icer"].isna().all()


def test_increments_off_the_frontier_and_ties_that_differ_only_by_rounding():
    table = with_totals([[0], [500], [900], [1000]], [[1], [1 + 1e-15], [1.1], [2]]).summary()
    assert table["status"].tolist() == ["on the frontier", "dominated", "extendedly dominated", "on the frontier"]
    np.testing.assert_allclose(table["incremental_cost"], [np.nan, 500, 900, 1000])
    np.testing.assert_allclose(table["incremental_qalys"], [np.nan, 0, 0.1, 1])


def test_normal_increments_give_the_normal_chance_and_the_normal_loss_integral():
    rng, count = np.random.default_rng(0), 40_000
    shared, extra, gain = rng.normal(5, 2, count), rng.normal(9000, 3000, count), rng.normal(0.5, 0.2, count)
    found = with_totals([1000 * shared, 1000 * shared + extra], [shared, shared + gain])
    thresholds = np.array([10_000, 20_000, 40_000])
    mean, sd = 0.5 * thresholds - 9000, np.hypot(0.2 * thresholds, 3000)
    error, z = Z / np.sqrt(count), np.abs(mean) / sd
    shares = found.acceptability(thresholds)
    np.testing.assert_allclose(shares[1], stats.norm.cdf(mean / sd), atol=error / 2)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(found.evpi(thresholds) / sd, stats.norm.pdf(z) - z * stats.norm.sf(z), atol=error)
    net = found.net_benefit(thresholds, reference=0).xs(1, level="strategy")
    np.testing.assert_allclose((net[["mean", "sd"]].T - np.array([mean, sd])) / sd, 0, atol=error)
    assert found.net_benefit(2000).loc[(2000, 0), "mean"] == pytest.approx(1000 * shared.mean())
    assert found.increments(1).loc[(0, "qalys"), ["mean", "sd"]].tolist() == pytest.approx(
        [-gain.mean(), gain.std(ddof=1)]
    )


def test_strategies_that_tie_share_the_chance_and_bad_thresholds_are_refused():
    found = with_totals([[0, 0], [0, 0], [1, 1]], [[1, 1], [1, 1], [0, 3]])
    assert found.acceptability([0, 5]).to_numpy().tolist() == [[0.5, 0.5, 0], [0.25, 0.25, 0.5]]
    for thresholds in ([], [-1], ["20k"], np.nan):
        with pytest.raises(ValueError, match="thresholds must be"):
            found.evpi(thresholds)
    with pytest.raises(ValueError, match="reference names 'usual'"):
        found.increments("usual")
