"""An experiment's measures and their Monte Carlo errors, as Morris, White and Crowther (2019) define them."""

import numpy as np
import pandas as pd

MEASURES = ("bias", "empirical_se", "rmse", "width", "coverage", "power")


def _mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(skipna=False), values.sem(skipna=False)


def share(flags: pd.Series) -> tuple[float, float]:
    p = flags.mean(skipna=False)
    return p, np.sqrt(p * (1 - p) / len(flags)) if len(flags) else np.nan


def measures(rows: pd.DataFrame, converged_only: bool) -> dict[str, float]:
    measured = rows[rows["significant"].notna()]
    used = measured[measured["converged"]] if converged_only else measured
    error, inside = used["mean"] - used["truth"], used["truth"].between(used["hpd_low"], used["hpd_high"])
    (mse, mse_error), spread = _mean(error**2), (error if error.notna().all() else used["mean"]).std()
    found = {
        "bias": _mean(error),
        "empirical_se": (spread, spread / np.sqrt(2 * max(len(used) - 1, 1))),
        "rmse": (np.sqrt(mse), mse_error / (2 * np.sqrt(mse))),
        "width": _mean(used["hpd_high"] - used["hpd_low"]),
        "coverage": share(inside.astype(float).where(used["truth"].notna())),
        "power": share(used["significant"]),
    }
    columns = {
        name + suffix: value for name in MEASURES for suffix, value in zip(("", "_mcse"), found[name], strict=True)
    }
    counts = {
        "replicates": len(used),
        "unconverged": (~measured["converged"]).sum(),
        "failed": len(rows) - len(measured),
    }
    return {"truth": used["truth"].mean(), "mean": used["mean"].mean(), **columns, **counts}


def printed_measures(summary: pd.DataFrame) -> pd.DataFrame:
    shown = {
        name: [
            f"{value:.3g} ({error:.2g})" for value, error in zip(summary[name], summary[f"{name}_mcse"], strict=True)
        ]
        for name in MEASURES
        if name != "empirical_se"
    }
    counts = summary[["unconverged", "failed"]]
    return pd.DataFrame({"truth": summary["truth"].map("{:.3g}".format), **shown, **counts}, summary.index)
