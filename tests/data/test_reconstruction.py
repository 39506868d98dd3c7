"""Rows rebuilt from a curve, against the rows that the curve was drawn from."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcure as jc
from jaxcure.cli import main

COLON = jc.datasets.load("colon").rename(columns={"time": "days", "years": "time"})[["time", "event"]]


def kaplan_meier(rows):
    return stats.ecdf(stats.CensoredData.right_censored(rows["time"], rows["event"] == 0)).sf.evaluate


def numbers(rows, marks):
    return pd.DataFrame({"time": marks, "n": [(rows["time"] >= mark).sum() for mark in marks]})


def sampled(rows, points=200):
    times = np.linspace(0, rows["time"].max(), points)
    return pd.DataFrame({"time": times, "survival": kaplan_meier(rows)(times)})


def corners(rows):
    times = np.unique(rows["time"][rows["event"] == 1])
    levels = np.repeat(np.append(1, kaplan_meier(rows)(times)), 2)
    return pd.DataFrame({"time": np.r_[0, np.repeat(times, 2), rows["time"].max()], "survival": levels})


def lower_corners(rows):
    return corners(rows).drop_duplicates("time", keep="last")


CURVE, AT_RISK = sampled(COLON), numbers(COLON, range(10))


@pytest.mark.filterwarnings("error::jaxcure.DataWarning")
@pytest.mark.parametrize("draw", [sampled, corners, lower_corners, lambda rows: sampled(rows, 50)])
@pytest.mark.parametrize("events", [None, 468])
def test_a_clean_curve_gives_its_rows_back(draw, events):
    rows, times = jc.reconstruct(draw(COLON), AT_RISK, events), np.linspace(0, 7, 500)
    pd.testing.assert_frame_equal(numbers(rows, range(10)), AT_RISK)
    assert rows["event"].sum() == pytest.approx(468, abs=0 if events else 5)
    np.testing.assert_allclose(kaplan_meier(rows)(times), kaplan_meier(COLON)(times), atol=0.015)
    assert rows["time"][rows["event"] == 1].mean() == pytest.approx(COLON["time"][COLON["event"] == 1].mean(), rel=0.02)


def test_a_small_curve_exactly():
    rows = pd.DataFrame({"time": [1.0, 1, 2, 3, 4, 4], "event": [1, 1, 0, 1, 0, 0]})
    rebuilt = jc.reconstruct(corners(rows), {"time": [0, 4], "n": [6, 2]})
    pd.testing.assert_frame_equal(rebuilt, rows)
    assert rebuilt.attrs["distance"] == pytest.approx(0)


def test_a_level_curve_has_no_events_and_one_that_reaches_0_has_no_survivor():
    at_risk = {"time": [0, 2], "n": [8, 4]}
    assert jc.reconstruct({"time": [0, 4], "survival": [1, 1]}, at_risk)["event"].tolist() == [0] * 8
    assert jc.reconstruct({"time": [0, 2, 4], "survival": [1, 0.5, 0.002]}, at_risk)["event"].tolist() == [1] * 8


def test_the_distance_is_that_of_the_rebuilt_curve():
    curve = sampled(COLON, 28)[:-1].assign(time=lambda own: own["time"] * 1.00001)
    rows = jc.reconstruct(curve, AT_RISK[:9])
    before, after = (kaplan_meier(rows)(curve["time"] + shift) - curve["survival"] for shift in (-1e-9, 0))
    gaps = np.where(before * after <= 0, 0, np.minimum(abs(before), abs(after)))
    assert 0 < rows.attrs["distance"] == pytest.approx(gaps.max())


@given(st.integers(20, 300), st.floats(0, 0.6), st.floats(0.3, 5), st.integers(1, 8), st.integers(0, 99))
def test_the_numbers_and_the_total_are_always_met(count, cured, follow_up, intervals, seed):
    rng = np.random.default_rng(seed)
    times = np.where(rng.random(count) < cured, np.inf, rng.exponential(1, count))
    ends = np.minimum(rng.uniform(0, 1.5 * follow_up, count), follow_up)
    rows = pd.DataFrame({"time": np.minimum(times, ends), "event": (times < ends) * 1})
    marks = np.linspace(0, follow_up, intervals + 1)[:-1]
    rebuilt = jc.reconstruct(corners(rows), numbers(rows, marks), rows["event"].sum())
    pd.testing.assert_frame_equal(numbers(rebuilt, marks), numbers(rows, marks))
    assert rebuilt["event"].sum() == rows["event"].sum() and rebuilt["time"].min() > 0


def test_without_numbers_past_time_0_the_total_gives_the_censoring():
    with pytest.warns(jc.DataWarning, match="give the total of events"):
        assert jc.reconstruct(CURVE, AT_RISK[:1])["event"].sum() == round(929 * (1 - CURVE["survival"].min()))
    rows = jc.reconstruct(CURVE, AT_RISK[:1], 468)
    assert rows["event"].sum() == 468 and rows.attrs["distance"] < 0.005


@pytest.mark.parametrize(
    ("untidy", "words"),
    [
        (CURVE[::-1], "put in order"),
        (pd.concat([CURVE, CURVE[::7]]), r"doubled points were dropped \(29\)"),
        (CURVE.assign(survival=100 * CURVE["survival"]), "percentage"),
        (CURVE.set_axis(["x", "y"], axis=1), "'x' and 'y' were taken as time and survival"),
        (CURVE.replace({"time": {0: -0.01}, "survival": {1: 1.004}}), "outside the axes"),
    ],
)
def test_what_is_plain_is_mended_aloud(untidy, words):
    with pytest.warns(jc.DataWarning, match=words):
        pd.testing.assert_frame_equal(jc.reconstruct(untidy, AT_RISK), jc.reconstruct(CURVE, AT_RISK))


def test_noise_on_a_plateau_makes_few_events_and_a_leaning_step_is_a_step():
    noisy = CURVE.assign(survival=CURVE["survival"] + np.random.default_rng(0).normal(0, 0.003, 200))
    with pytest.warns(jc.DataWarning, match="uphill"):
        assert jc.reconstruct(noisy, AT_RISK[::-1])["event"].sum() == pytest.approx(468, abs=5)
    leaning = {"time": [0, 1.002, 0.998, 4], "survival": [1, 1, 0.5, 0.5]}
    rows = jc.reconstruct(leaning, {"time": [0, 4], "n": [10, 5]})
    assert rows["time"][rows["event"] == 1].tolist() == pytest.approx([1] * 5, abs=0.003)


def test_no_follow_up_is_made_up_past_the_curve():
    with pytest.raises(ValueError, match="437 are at risk later"):
        jc.reconstruct(CURVE[:100], AT_RISK)
    rows = jc.reconstruct(CURVE[:100], AT_RISK[:5])
    assert len(rows) == 929 and rows["time"].max() == CURVE["time"][99]


def changed(frame, row, **values):
    return frame.assign(**{name: frame[name].mask(frame.index == row, value) for name, value in values.items()})


@pytest.mark.parametrize(
    ("curve", "at_risk", "events", "words"),
    [
        (CURVE.assign(survival=1 - CURVE["survival"]), AT_RISK, None, "in curve, survival rises"),
        (changed(CURVE, 90, survival=0.8), AT_RISK, None, "far uphill in row 90\\."),
        (changed(CURVE, 90, survival=52), AT_RISK, None, "not between 0 and 1 in row 90"),
        (changed(CURVE, 90, survival=np.nan), AT_RISK, None, "'survival' is not finite in row 90"),
        (changed(CURVE, 9, time=-2), AT_RISK, None, "'time' is negative in row 9"),
        (CURVE.assign(survival=0.7 * CURVE["survival"]), AT_RISK, None, "0.7 at time 0"),
        (CURVE[:0], AT_RISK, None, "no rows"),
        (CURVE.rename(columns={"survival": "surv"}), AT_RISK, None, "no column 'survival'"),
        (CURVE, changed(AT_RISK, 3, n=900), None, "in at_risk, 'n' rises in row 3"),
        (CURVE, changed(AT_RISK, 3, n=490.5), None, "no count in row 3"),
        (CURVE, changed(AT_RISK, 3, time=2), None, "second number"),
        (CURVE, AT_RISK[1:], None, "time 0"),
        (CURVE, AT_RISK.assign(n=range(929, 829, -10)), None, "no rows fit both"),
        (CURVE, changed(AT_RISK, 1, n=AT_RISK["n"][1] + 40), None, "up to 0.026"),
        (CURVE, AT_RISK, 1000, "more than the 929"),
        (CURVE, AT_RISK, 200, "events=200 are this arm's"),
        (CURVE, AT_RISK, 2.5, "events must be a whole number"),
    ],
)
def test_the_rest_is_refused(curve, at_risk, events, words):
    with pytest.raises(ValueError, match=words):
        jc.reconstruct(curve, at_risk, events)


@pytest.mark.parametrize("counts_those_with_events", [True, False])
@pytest.mark.parametrize("shift", [-0.02, 0, 0.02, None])
def test_steps_at_the_times_of_the_numbers_at_risk(shift, counts_those_with_events):
    rng, marks = np.random.default_rng(1), np.arange(0, 37, 3.0)
    seen, lost = 3 * np.ceil(rng.exponential(14, 400) / 3), np.minimum(rng.uniform(6, 120, 400), 37)
    rows = pd.DataFrame({"time": np.minimum(seen, lost), "event": (seen <= lost) * 1})
    curve, at_risk = corners(rows), numbers(rows, marks + (0 if counts_those_with_events else 1e-6)).assign(time=marks)
    curve.loc[1 : len(curve) - 2, "time"] += rng.uniform(-0.03, 0.03, len(curve) - 2) if shift is None else shift
    rebuilt = jc.reconstruct(curve, at_risk)
    assert rebuilt["event"].sum() == pytest.approx(rows["event"].sum(), rel=0.02)
    np.testing.assert_allclose(kaplan_meier(rebuilt)(marks + 1), kaplan_meier(rows)(marks + 1), atol=0.005)


def test_a_total_that_a_low_curve_cannot_have():
    curve = {"time": np.arange(13.0), "survival": 1 - 0.002 * np.arange(13)}
    at_risk = {"time": [0, 6, 12], "n": [1000, 950, 900]}
    assert jc.reconstruct(curve, at_risk, 23.0)["event"].sum() == 23
    with pytest.raises(ValueError, match="events=36, but the nearest"):
        jc.reconstruct(curve, at_risk, 36)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arms = {"new": COLON[::2], "07": COLON[1::2]}
    pd.concat(sampled(rows)[::-1].assign(arm=name) for name, rows in arms.items()).to_csv("curves.csv", index=False)
    pd.concat(numbers(rows, range(9)).assign(arm=name) for name, rows in arms.items()).to_csv("n.csv", index=False)
    totals = [rows["event"].sum() for rows in arms.values()]
    with warnings.catch_warnings(action="default"):
        assert main(["reconstruct", "curves.csv", "n.csv", "--by", "arm", "--events", *map(str, totals)]) == 0
    out, err = capsys.readouterr()
    assert pd.read_csv(io.StringIO(out)).groupby("arm", sort=False)["event"].sum().to_dict() == dict(
        zip(arms, totals, strict=True)
    )
    assert "arm = 07: In curve, the points were put in order" in err and "within 0.00" in err
    assert main(["reconstruct", "curves.csv", "n.csv"]) == 2
    CURVE.to_csv("curve.csv"), AT_RISK.to_csv("n.csv")
    assert main(["reconstruct", "curve.csv", "n.csv", "--out", "rows.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("rows.csv"), jc.reconstruct(CURVE, AT_RISK))
