"""Matching weights against closed forms, and against linear programming for the means that can be reached."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxcure as jc
from jaxcure.cli import main

COLON = jc.datasets.load("colon").sample(400, random_state=0)


def test_the_shares_of_a_factors_levels_give_each_level_its_share_over_its_count():
    shares = {"Obs": 0.5, "Lev": 0.2, "Lev+5FU": 0.3}
    weights = jc.matching_weights(COLON, {f"rx == '{level}'": share for level, share in shares.items()})
    counts = COLON["rx"].value_counts()
    expected = [len(COLON) * shares[level] / counts[level] for level in COLON["rx"]]
    np.testing.assert_allclose(weights, expected)
    assert weights.index.equals(COLON.index)
    assert weights.attrs["ess"] == pytest.approx(1 / sum(share**2 / counts[level] for level, share in shares.items()))


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(-6, 6))
def test_the_means_under_exponential_weights_give_those_weights_back(seed, columns, log_scale):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, columns))
    expected = np.exp(x @ rng.normal(size=columns))
    data = pd.DataFrame((x + 50) * 10**log_scale, columns=[f"x {i}" for i in range(columns)]).assign(same=7)
    means = pd.Series(np.average(data, 0, expected), data.columns).to_dict() | {"same": 7}
    np.testing.assert_allclose(jc.matching_weights(data, means), expected / expected.mean(), rtol=1e-6)


@given(st.integers(0, 1000))
def test_means_are_refused_just_if_they_lie_outside_the_rows_hull(seed):
    rng = np.random.default_rng(seed)
    x, means = rng.normal(size=(15, 3)), rng.normal(size=3) / 2
    data, wanted = pd.DataFrame(x, columns=list("abc")), dict(zip("abc", means, strict=True))
    if optimize.linprog(np.zeros(15), A_eq=np.vstack([x.T, np.ones(15)]), b_eq=[*means, 1]).success:
        np.testing.assert_allclose(np.average(x, 0, jc.matching_weights(data, wanted)), means, atol=1e-8)
    else:
        with pytest.raises(ValueError, match="no positive weights"):
            jc.matching_weights(data, wanted)


def test_a_variance_and_a_median_can_be_matched_and_little_overlap_is_warned_of():
    weights = jc.matching_weights(COLON, {"AGE": 62, "(age - 62)^2": 64, "age > 63": 0.5})
    assert np.cov(COLON["age"], aweights=weights, bias=True) == pytest.approx(64)
    assert weights[COLON["age"] > 63].sum() == pytest.approx(200)
    with pytest.warns(jc.DataWarning, match="400 rows count as only"):
        jc.matching_weights(COLON, {"age": 79})


@pytest.mark.parametrize(
    ("means", "message"),
    [
        ({"age": 120}, "'age' the mean 120, as its values run from"),
        ({"node4": 40}, "not a percentage"),
        ({"node4": 1}, "Keep only the rows"),
        ({"node4": 0.3, "age": 45, "age > 60": 0.9}, "means of 'age', 'age > 60' all at once"),
        ({"rx == 'Obs'": 0.5, "rx == 'Lev'": 0.5}, "all at once"),
        ({"rx == 'Obs'": 0.33, "rx == 'Lev'": 0.33, "rx == 'Lev+5FU'": 0.33}, "Leave one of them out"),
        ({"rx": 0.5}, "'rx' is a factor.*rx == "),
        ({"rx == 'obs'": 0.5}, "Did you mean 'Obs'"),
        ({"agee": 60}, "no column 'agee'"),
        ({"gap": 60}, "'gap' has missing values in row"),
        ({"age": "60"}, "finite number"),
        ({}, "means must give"),
    ],
)
def test_means_that_cannot_be_matched_are_refused_by_name(means, message):
    with pytest.raises(ValueError, match=message):
        jc.matching_weights(COLON.assign(gap=COLON["age"].where(COLON["age"] > 30)), means)


def test_the_command_line_fits_the_matched_rows(tmp_path, capsys):
    data = COLON.assign(old=COLON["age"] > 60)
    data.to_csv(tmp_path / "trial.csv", index=False)
    command = ["fit", str(tmp_path / "trial.csv"), "--formula", "Surv(years, event) ~ 1", "--count", "none"]
    command += ["--latency", "exponential", "--match", "node4=0.7", "--match", "rx == 'Obs'=0.5", "--csv"]
    assert main(command) == 0
    printed, weights = capsys.readouterr(), jc.matching_weights(data, {"node4": 0.7, "rx == 'Obs'": 0.5})
    assert f"effective size of {weights.attrs['ess']:.1f}" in printed.err
    alpha = pd.read_csv(io.StringIO(printed.out)).iloc[0]
    assert alpha["mean"] == pytest.approx(
        np.log(weights @ data["years"] / (weights @ data["event"])), abs=alpha["sd"] / 4
    )
    for more, message in [(["--dropna"], "leave out --dropna"), (["--match", "age"], "COLUMN=MEAN")]:
        assert main(command + more) == 2 and message in capsys.readouterr().err
