"""An experiment's numbers, and their measures as Morris, White and Crowther (2019) define them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from .._machine import require_memory
from .._numbers import readable
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..numerics import HostValues
from ._experiment_run import MEASURED, Unit
from ._scenario import warn_if_identical

MEASURES = ("bias", "empirical_se", "rmse", "width", "coverage", "power")


@dataclass(frozen=True)
class Results:
    """Arrays over (scenario, model, replicate, ...), which are NaN where there is no result."""

    names: dict[str, list[str]]  # of the scenarios, models, estimands and criteria
    values: np.ndarray  # then (estimand, field)
    criteria: np.ndarray
    converged: np.ndarray
    done: np.ndarray
    fingerprints: np.ndarray  # of shape (scenario, replicate)
    errors: list[list[str | int]]  # scenario, model, replicate, estimand or "", message

    @classmethod
    def blank(
        cls, scenarios: list[str], models: list[str], estimands: list[str], criteria: list[str], count: int
    ) -> "Results":
        shape, names = (len(scenarios), len(models), count), {"scenarios": scenarios, "models": models}
        require_memory(24.0 * math.prod(shape) * len(estimands) * len(MEASURED), "the results", "Ask for fewer.")
        return cls(
            names=names | {"estimands": estimands, "criteria": criteria},
            values=np.full((*shape, len(estimands), len(MEASURED)), np.nan),
            criteria=np.full((*shape, len(criteria)), np.nan),
            converged=np.zeros(shape, bool),
            done=np.zeros(shape, bool),
            fingerprints=np.zeros((len(scenarios), count), "U16"),
            errors=[],
        )

    def take(self, note: Plain) -> None:
        """Enter what a replicate gave. A checkpoint may also hold parts that are not asked for now."""
        scenario, replicate = note["scenario"], note["replicate"]
        if scenario not in self.names["scenarios"] or replicate >= self.done.shape[2]:
            return
        place = self.names["scenarios"].index(scenario)
        if "data" in note:
            self.fingerprints[place, replicate] = note["data"]
        for model in set(note["fits"]) & set(self.names["models"]):
            fit, cell = note["fits"][model], (place, self.names["models"].index(model), replicate)
            self.done[cell] = True
            if "error" in fit:
                self.errors.append([scenario, model, replicate, "", fit["error"]])
                continue
            self.converged[cell], self.criteria[cell] = fit["converged"], fit["criteria"]
            for i, (estimand, measured) in enumerate(zip(self.names["estimands"], fit["estimands"], strict=True)):
                if isinstance(measured, str):
                    self.errors.append([scenario, model, replicate, estimand, measured])
                else:
                    self.values[cell][i] = measured

    def judge(self, estimand: str, null: float) -> np.ndarray:
        """Count a result as significant if its interval leaves out `null`. Returns those flags."""
        own = self.values[..., self.names["estimands"].index(estimand), :]
        low, high, significant = (own[..., MEASURED.index(name)] for name in ("hpd_low", "hpd_high", "significant"))
        significant[...] = np.where(np.isnan(significant), np.nan, (low > null) | (high < null))
        return significant

    def lacking(self) -> Iterator[Unit]:
        for place, replicate in np.argwhere(~self.done.all(1)).tolist():
            models = tuple(compress(self.names["models"], ~self.done[place, :, replicate]))
            yield Unit(
                self.names["scenarios"][place], replicate, models, str(self.fingerprints[place, replicate]) or None
            )

    def finished(self, header: Plain) -> tuple[Plain, HostValues]:
        """The whole header and the arrays, with a warning of whatever went wrong."""
        errors, measured = sorted(self.errors), ~np.isnan(self.values[..., -1])
        if not measured.any():
            raise ValueError(f"no replicate gave a result. The first: {errors[0][-1]}")
        if errors:
            warn(f"{len(errors)} fits or estimands failed; see .errors. One: {errors[0][-1]}", DataWarning)
        if shaky := int(np.sum(measured.any(-1) & ~self.converged)):
            warn(f"{shaky} of {self.done.size} fits have not converged. They are in the summaries.", ConvergenceWarning)
        for name, fingerprints in zip(self.names["scenarios"], self.fingerprints, strict=True):
            warn_if_identical(fingerprints[fingerprints != ""].tolist(), f" of scenario {name!r}")
        arrays = {"values": self.values, "criteria": self.criteria, "converged": self.converged}
        return header | self.names | {"errors": errors}, arrays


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
            f"{readable(value)} ({readable(error, 2)})"
            for value, error in zip(summary[name], summary[f"{name}_mcse"], strict=True)
        ]
        for name in MEASURES
        if name != "empirical_se"
    }
    counts = summary[["unconverged", "failed"]]
    return pd.DataFrame({"truth": summary["truth"].map(readable), **shown, **counts}, summary.index)
