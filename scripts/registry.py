"""The studies behind docs/registries.md: coverage of 95% intervals, agreement with scikit-survival, and speed.

python scripts/registry.py smooth imputation competing hazards   # 200 data sets for each design
python scripts/registry.py peer                                  # it needs scikit-survival
python scripts/registry.py speed FINLAND.csv                     # rstpm2's colon data: time, event, agegrp, hazard
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special

import jaxcure as jc

REPLICATES = 200


def generators() -> Iterator[np.random.Generator]:
    return (np.random.default_rng([2027, number]) for number in range(REPLICATES))


def followed(rng: np.random.Generator, logit: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A Weibull mixture, censored evenly over 15 years. `logit` is that of not being cured."""
    event = np.where(rng.random(len(logit)) < special.expit(logit), 2 * rng.weibull(1.5, len(logit)), np.inf)
    end = rng.uniform(0, 15, len(logit))
    return pd.DataFrame({"t": np.minimum(event, end), "e": event <= end, **columns})


def show(design: str, rows: list[dict[str, float]]) -> None:
    print(f"{design}:", ", ".join(f"{name} {mean:.3f}" for name, mean in pd.DataFrame(rows).mean().items()), flush=True)


def judged(fit: jc.Fit, label: str, truth: float) -> dict[str, float]:
    row = fit.summary().loc[label]
    covers = row["hpd_low"] < truth < row["hpd_high"]
    return {f"{label} covered": covers, f"{label} bias": row["mean"] - truth, f"{label} sd": row["sd"]}


def smooth() -> None:
    """The band of `effect`, averaged over the range of age."""
    curves: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "a wave": lambda age: 1.2 * np.sin((age - 30) / 10),
        "flat, and then rising": lambda age: np.maximum(age - 65, 0) / 12 - 0.5,
    }
    for name, curve in curves.items():
        sets = [followed(rng, curve(age := rng.uniform(30, 90, 600)), age=age) for rng in generators()]
        rows = []
        for fit in jc.fit_many(jc.CureModel("Surv(t, e) ~ s(age)", "bernoulli", "weibull"), sets, progress=False):
            band = fit.effect("age")
            truth = curve(band["age"]) - curve(fit.data["age"]).mean()
            covers = (band["hpd_low"] < truth) & (truth < band["hpd_high"])
            rows.append({"covered": covers.mean(), "converged": fit.converged})
        show(f"smooth, {name}", rows)


def imputation() -> None:
    """Size and stage are each missing in about a third of the rows, mostly of the old who have the event."""
    model, rows = jc.CureModel("Surv(t, e) ~ age + size + stage", "bernoulli", "weibull"), []
    truths = {"beta[age]": 0.5, "beta[size]": 0.7, "beta[stage[T.III]]": 1.0}
    for number, rng in enumerate(generators()):
        age = rng.normal(size=600)
        size = 0.5 * age + rng.normal(0, 0.85, 600)
        stage = np.digitize(0.6 * size + rng.logistic(size=600), [-0.7, 0.7])
        data = followed(rng, 0.5 * age + 0.7 * size + 0.5 * stage - 0.5, age=age, size=size)
        data["stage"] = np.array(["I", "II", "III"])[stage]
        chance = np.where(data["e"] & (age > 0), 0.65, 0.15)
        data = data.assign(**{name: data[name].mask(rng.random(600) < chance) for name in ("size", "stage")})
        fit, dropped = (
            model.fit(data, seed=number, progress=False, **how) for how in ({"impute": 20}, {"dropna": True})
        )
        row = {key: value for label, truth in truths.items() for key, value in judged(fit, label, truth).items()}
        rows.append(row | {"with dropna, age covered": judged(dropped, "beta[age]", 0.5)["beta[age] covered"]})
        rows[-1]["converged"] = fit.converged
    show("imputation", rows)


def causes(rng: np.random.Generator, x: np.ndarray, end: np.ndarray) -> pd.DataFrame:
    """Fine and Gray's design: the cumulative incidence is 1 - (1 - 0.4 (1 - exp(-t))) ** exp(0.6 x)."""
    share = (1 - rng.random(len(x)) ** np.exp(-0.6 * x)) / 0.4
    first = np.where(share < 1, -np.log1p(-share * (share < 1)), rng.exponential(np.exp(-x)))
    return pd.DataFrame({"x": x, "t": np.minimum(first, end), "status": np.where(end < first, 0, 2 - (share < 1))})


def competing() -> None:
    model = jc.CureModel("Surv(t, status == 1) ~ x", "poisson", "spline", competing="status == 2")
    x = np.tile([0, 1], 400)
    for name, longest in {"even censoring": 4, "follow-up a quarter as long at x = 1": 4 - 3 * x}.items():
        rows = []
        for fit in jc.fit_many(
            model, [causes(rng, x, longest * rng.random(800)) for rng in generators()], progress=False
        ):
            free = fit.survival({"x": [0]}, 0.8).iloc[0]
            covers = free["hpd_low"] < 1 + 0.4 * np.expm1(-0.8) < free["hpd_high"]
            rows.append(judged(fit, "beta[x]", 0.6) | {"incidence covered": covers, "converged": fit.converged})
        show(f"competing, {name}", rows)


def hazards() -> None:
    """How often the check of proportional hazards gives p < 0.05."""
    model, x = jc.CureModel("Surv(t, e) ~ 1", "none", "weibull", hazard="~ x + z"), np.tile([0, 1], 200)
    for name, shape in {"proportional": 1.0, "a Weibull shape of 1.4 at x = 1": 1 + 0.4 * x}.items():
        sets = []
        for rng in generators():
            z, end = rng.normal(size=400), rng.uniform(0, 3, 400)
            event = (rng.exponential(size=400) * np.exp(-0.4 * x - 0.5 * z)) ** (1 / shape)
            sets.append({"t": np.minimum(event, end), "e": event <= end, "x": x, "z": z})
        fits = jc.fit_many(model, sets, progress=False)
        show(f"hazards, {name}", [dict(fit.proportional_hazards()["p"].droplevel("level") < 0.05) for fit in fits])


def peer() -> None:
    """The largest gaps from scikit-survival's Brier scores and areas. Its weights differ only at tied times."""
    from sksurv import metrics, util

    colon = jc.datasets.load("colon").dropna()
    untied = colon.assign(years=colon["years"] + np.random.default_rng(0).uniform(0, 1e-5, len(colon)))
    for name, data in {"no ties": untied, "times in whole days": colon}.items():
        fit = jc.CureModel("Surv(years, event) ~ rx + log1p(nodes) + extent", "bernoulli", "lognormal").fit(
            data[::2], progress=False
        )
        new, times = data[1::2], [0.5, 1, 3, 5, 7]
        ours, survival = fit.validate(new, times), fit.survival(new, times)["mean"].to_numpy().reshape(-1, len(times))
        outcome = util.Surv.from_arrays(new["event"] > 0, new["years"])
        brier, auc = (
            metrics.brier_score(outcome, outcome, survival, times)[1],
            metrics.cumulative_dynamic_auc(outcome, outcome, 1 - survival, times)[0],
        )
        print(f"{name}: Brier {np.abs(ours['brier'] - brier).max():.1e}, area {np.abs(ours['auc'] - auc).max():.1e}")


def speed(path: str) -> None:
    """Warm seconds, as the median of three seeds, for one fit of the whole data and for 20 imputations."""
    whole = jc.read_table(path)
    holed = whole.assign(agegrp=whole["agegrp"].mask(np.random.default_rng(0).random(len(whole)) < 0.2))

    def seconds(model: jc.CureModel, data: pd.DataFrame, impute: int | None) -> float:
        each = []
        for seed in range(4):
            began = time.perf_counter()
            fit = model.fit(data, seed=seed, impute=impute, progress=False)
            each.append(time.perf_counter() - began)
            assert fit.converged
        return float(np.median(each[1:]))

    for laws in (("bernoulli", "weibull"), ("poisson", "spline"), ("compoisson", "loggev")):
        model = jc.CureModel("Surv(time, event) ~ agegrp", *laws, background_hazard="hazard")
        one, twenty = seconds(model, whole, None), seconds(model, holed, 20)
        print(
            f"{' '.join(laws)}: one fit {one:.2f} s, 20 imputations {twenty:.1f} s, {twenty / one:.1f} times",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.DataWarning)
    if sys.argv[1:2] == ["speed"]:
        speed(sys.argv[2])
    else:
        for study in sys.argv[1:]:
            {own.__name__: own for own in (smooth, imputation, competing, hazards, peer)}[study]()
