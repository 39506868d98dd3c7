import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special, stats
from threadpoolctl import threadpool_limits

import jaxcure as jc
from jaxcure.data._smooth import SmoothBasis
from jaxcure.models import definition_of
from tests.helpers import at_values
from tests.oracle import Z, z_score

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.uniform(30, 90, 120), "g": np.tile(["a", "b", "c"], 40), "k": np.tile([0, 1], 60)})
DATA = DATA.assign(
    y=np.sin(DATA.x / 10) + RNG.normal(0, 0.5, 120), t=RNG.exponential(size=120), e=RNG.random(120) < 0.7
)
BASIS = SmoothBasis.of(DATA.x.to_numpy(), 10)
LINE, BENDS, U = (DATA.x - DATA.x.mean()).to_numpy(), BASIS.at(DATA.x.to_numpy()), RNG.normal(size=8)


@given(st.integers(0, 1000), st.integers(3, 20), st.sampled_from([1e-4, 1, 1e6]))
def test_the_prior_is_the_penalty_on_the_second_derivative(seed, knots, unit):
    x = unit * np.random.default_rng(seed).lognormal(size=60).round(1)
    basis = SmoothBasis.of(x, knots)
    ends = interpolate.CubicSpline(basis.knots, basis.heights, bc_type="natural")(basis.knots, 2)
    a, b, gaps = ends[:-1], ends[1:], np.diff(basis.knots)[:, None]
    penalty = ((a * gaps).T @ a + ((a + b) * gaps).T @ (a + b) + (b * gaps).T @ b) / 6  # Simpson's rule, which is exact
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(len(penalty)), atol=1e-6)
    z = basis.at(x)
    np.testing.assert_allclose([z.mean(0), (x / unit) @ z / 60], 0, atol=1e-8)
    assert (z**2).sum(1).mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("s(x)", {"beta": ["Intercept", "s(x)"], "u_s(x)": 8}),
        ("s(log(x), k=5)", {"u_s(log(x), k=5)": 3}),
        ("s(x, by=g)", {"beta": 6, "u_s(x):C(g)": 24}),
        ("s(x):g", {"beta": 6, "u_s(x):g": 24}),
        ("s(x) * g", {"beta": 6, "u_s(x)": 8, "u_s(x):g": 16}),
        ("k + s(x, by=k)", {"beta": 4, "u_s(x):C(k)": 16}),  # numbers in `by` are levels
        ("0 + s(x, by=g)", {"beta": 6}),
        ("s(x) + .", {"beta": ["Intercept", "s(x)", "g[T.b]", "g[T.c]", "k"]}),
    ],
)
def test_the_terms_that_a_smooth_gives(terms, labels):
    found = definition_of(jc.GLM(f"y ~ {terms}")).problem(DATA[["y", "x", "g", "k"]]).labels
    assert {name: found[name] if isinstance(own, list) else len(found[name]) for name, own in labels.items()} == labels


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, k)", "one covariate"),
        ("s(x, k=2)", "3 to 50 knots"),
        ("s(x, bs='cr')", "is written"),
        ("I(2 * s(x))", "term of its own"),
        ("s(x):s(t)", "two smooths"),
        ("s(k)", "3 distinct values"),
        ("s(g)", "needs numbers"),
        ("x + s(x)", "aliased"),
        ("(s(x) | g)", "plain terms"),
    ],
)
def test_what_is_no_smooth_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        jc.GLM(f"y ~ {terms}").fit(DATA)


@threadpool_limits.wrap(1)
def exact_posterior(fit, design, bends, groups=None):
    """With sigma 0.5: a grid of sd, its weights, and the rows' conditional means and variances."""
    prior, sds = fit.priors["beta"], np.linspace(0.02, 7.98, 200)
    known = design @ np.asarray(prior.covariance_matrix) @ design.T + (0 if groups is None else 0.3**2 * groups)
    centre, logs, means, variances = design @ np.asarray(prior.loc), [], [], []
    for sd in sds:
        signal = known + sd**2 * bends @ bends.T
        whole = signal + 0.25 * np.eye(len(DATA))
        logs.append(
            stats.multivariate_normal.logpdf(DATA.y, centre, whole)
            + stats.halfnorm.logpdf(sd, 0, 2 * DATA.y.std(ddof=0))
        )
        means.append(centre + signal @ np.linalg.solve(whole, DATA.y - centre))
        variances.append(np.diag(signal - signal @ np.linalg.solve(whole, signal)))
    return sds, special.softmax(logs), np.array(means), np.array(variances)


@pytest.mark.parametrize(
    ("groups", "sampler"),
    [
        ("", "auto"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [("", "population"), ("g", "auto"), ("g k", "auto"), ("g k", "random_walk")]
        ),
    ],
)
def test_a_normal_smooth_has_its_exact_posterior(groups, sampler, tmp_path):
    terms = "".join(f" + (1 | {name})" for name in groups.split())
    model = jc.GLM(f"y ~ s(x){terms}", priors={"sigma": 0.5} | {f"sd_{name}": 0.3 for name in groups.split()})
    fit = model.fit(DATA, sampler=sampler, progress=False)
    same = sum((DATA[name].to_numpy()[:, None] == DATA[name].to_numpy()) * 1.0 for name in groups.split())
    sds, weights, means, variances = exact_posterior(fit, np.column_stack([np.ones(120), LINE]), BENDS, same)
    fit.save(tmp_path / "fit.nc")
    draws = jc.load(tmp_path / "fit.nc").predict(DATA[:4], draws=True)
    assert fit.converged and abs(z_score(fit.idata.posterior["sd_s(x)"].values, weights @ sds)) < Z
    for row in range(4):
        assert abs(z_score(draws[..., row], mean := weights @ means[:, row])) < Z
        assert abs(z_score((draws[..., row] - mean) ** 2, weights @ (variances + (means - mean) ** 2)[:, row])) < Z
    assert "sd_s(x)" in repr(fit) and "beta[s(x)]" not in repr(fit) and "u_s(x)" not in repr(fit)
    assert sampler != "auto" or fit.info["sampler"] == "independence"  # so the effects' conditional law is right too


@pytest.mark.parametrize(
    ("argument", "name"),
    [
        ("location", "alpha"),
        ("hazard", "theta"),
        *(pytest.param(*own, marks=pytest.mark.long) for own in [("scale", "omega"), ("dispersion", "gamma")]),
    ],
)
def test_a_smooth_in_any_formula_is_a_sum_of_its_columns(argument, name):
    data = DATA.assign(line=LINE, curve=BENDS @ U)
    others = {"beta": [0.2], "gamma": [0.1], "alpha": [0.3], "sigma": 0.8}
    others = {key: value for key, value in others.items() if key != name and (key, name) != ("sigma", "omega")}
    own = [0.01] if name == "theta" else [0.1, 0.01]
    smooth, plain = (
        jc.CureModel("Surv(t, e) ~ 1", "negbin", "weibull", **{argument: terms})
        for terms in ("~ s(x)", "~ line + curve")
    )
    ours = others | {name: own, f"u_s(x)_{argument}": 0.3 * U, f"sd_s(x)_{argument}": 1}
    theirs = others | {name: [*own, 0.3]}
    np.testing.assert_allclose(smooth.log_likelihood(ours, data), plain.log_likelihood(theirs, data))
    first, second = (
        at_values(*pair, data).survival(data[:5], 1, effects="zero")["mean"]
        for pair in ((smooth, ours), (plain, theirs))
    )
    np.testing.assert_allclose(first, second)
    np.testing.assert_allclose(
        smooth.simulate(ours, data, censoring=3)["t"], plain.simulate(theirs, data, censoring=3)["t"]
    )


@pytest.mark.long
def test_a_smooth_of_a_covariate_that_changes_with_time():
    data = DATA.assign(id=np.arange(120) // 2, start=DATA.k * 1.0, stop=1 + DATA.k * DATA.t, e=DATA.e & (DATA.k == 1))
    model = jc.CureModel("Surv(start, stop, e) ~ 1", "none", "exponential", hazard="~ s(x)", id="id")
    params = {"alpha": [0.3], "theta": [0.01], "u_s(x)_hazard": U, "sd_s(x)_hazard": 1}
    log_hazard = -0.3 + 0.01 * LINE + BENDS @ U
    rises = (np.exp(log_hazard) * (data.stop - data.start)).groupby(data.id).sum()
    np.testing.assert_allclose(model.log_likelihood(params, data), (data.e * log_hazard).groupby(data.id).sum() - rises)
    found = at_values(model, params, data).survival(data[:2], data.stop[1])["mean"].item()
    assert found == pytest.approx(np.exp(-rises[0]))
    assert model.fit(data, progress=False).converged


@pytest.mark.long
def test_a_curve_for_each_period_with_outside_counts():
    model = jc.CureModel("Surv(t, e) ~ 1", "none", "exponential", hazard="~ s(x, k=4):period(0.5)")
    fit = model.fit(DATA, external={"start": [2], "stop": [3], "n": [50], "r": [25], "x": [60]}, progress=False)
    table = fit.effect("x").groupby("from time")[["x", "mean"]].last()
    log_hazards = np.log(fit.hazard({"x": [DATA.x.max()]}, [0.2, 1], draws=True)).mean((0, 1, 2))
    assert fit.converged and np.diff(table["mean"]) == pytest.approx(np.diff(log_hazards))


def test_the_effect_is_the_predictor_less_its_mean_with_a_curve_for_each_level():
    params = {
        "beta": [1, 0.3, -0.2, 0.5, 0.01, 0.02, 0.03],
        "sigma": 1,
        "u_s(x):C(g)": RNG.normal(size=24),
        "sd_s(x):C(g)": 1,
    }
    fit = at_values(jc.GLM("y ~ k + s(x, by=g)"), params, DATA)
    table = fit.effect("x")
    everyone = fit.predict(DATA.assign(k=0))["mean"].mean()
    np.testing.assert_allclose(table["mean"], fit.predict(table[["x", "g"]].assign(k=0))["mean"] - everyone, atol=1e-12)
    assert (table["x"].min(), table["x"].max()) == pytest.approx((DATA.x.min(), DATA.x.max()))
    assert [text.get_text() for text in fit.plot_effect("x").get_legend().get_texts()] == ["g = a", "g = b", "g = c"]
    far = fit.predict({"x": [100, 110, 120], "g": "a", "k": 0})["mean"]
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="is a factor"):
        fit.effect("g")
