"""The result of an experiment. The measures and their errors are those of Morris, White and Crowther (2019)."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arguments import one_of
from .._machine import PathLike, replacing
from .._plain import Plain
from ..files import to_csv, to_latex
from ..numerics import HostValues
from ..results import drawing
from ..runtime import write_archive
from ._replicate_run import MEASURED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("bias", "empirical_se", "rmse", "width", "coverage", "power")


def _mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(skipna=False), values.sem(skipna=False)


def _share(flags: pd.Series) -> tuple[float, float]:
    share = flags.mean(skipna=False)
    return share, np.sqrt(share * (1 - share) / len(flags)) if len(flags) else np.nan


def _measures(rows: pd.DataFrame, converged_only: bool) -> dict[str, float]:
    """Of one estimand, under one model, in one scenario."""
    measured = rows[rows["significant"].notna()]
    used = measured[measured["converged"]] if converged_only else measured
    error, inside = used["mean"] - used["truth"], used["truth"].between(used["hpd_low"], used["hpd_high"])
    (mse, mse_error), spread = _mean(error**2), (error if error.notna().all() else used["mean"]).std()
    found = {
        "bias": _mean(error),
        "empirical_se": (spread, spread / np.sqrt(2 * max(len(used) - 1, 1))),
        "rmse": (np.sqrt(mse), mse_error / (2 * np.sqrt(mse))),
        "width": _mean(used["hpd_high"] - used["hpd_low"]),
        "coverage": _share(inside.astype(float).where(used["truth"].notna())),
        "power": _share(used["significant"]),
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


class Experiment:
    """What each replicate gave, and its summaries. Made by `jaxcure.experiment` and `jaxcure.load`.

    Summaries include the fits that did not converge, as leaving them out would bias them. Those that failed are
    counted, and their messages are in `errors`.
    """

    def __init__(self, header: Plain, arrays: HostValues) -> None:
        self._header, self._arrays = dict(header), dict(arrays)
        self.errors = pd.DataFrame(header["errors"], columns=["scenario", "model", "replicate", "estimand", "message"])

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each scenario, model, replicate and estimand."""
        header, values = self._header, self._arrays["values"]
        levels = [header["scenarios"], header["models"], range(values.shape[2]), header["estimands"]]
        index = pd.MultiIndex.from_product(levels, names=["scenario", "model", "replicate", "estimand"])
        table = pd.DataFrame(values.reshape(-1, len(MEASURED)), index, list(MEASURED))
        return table.assign(converged=np.repeat(self._arrays["converged"].ravel(), values.shape[3]))

    def summary(self, converged_only: bool = False) -> pd.DataFrame:
        """For each scenario, model and estimand: the mean truth, and each measure with its Monte Carlo error."""
        groups = self.replicates.groupby(["scenario", "model", "estimand"], sort=False)
        with np.errstate(all="ignore"):
            rows = {key: _measures(part, converged_only) for key, part in groups}
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["scenario", "model", "estimand"])
        )

    def choices(self) -> pd.DataFrame:
        """How often each criterion picks each model, among the `replicates` in which every model has it."""
        header, rows = self._header, {}
        for (i, scenario), (j, criterion) in product(enumerate(header["scenarios"]), enumerate(header["criteria"])):
            values = self._arrays["criteria"][i, :, :, j]
            best = pd.Series(values[:, ~np.isnan(values).any(0)].argmin(0))
            for k, model in enumerate(header["models"]):
                rows[scenario, criterion, model] = (*_share(best == k), len(best))
        index = pd.MultiIndex.from_tuples(rows, names=["scenario", "criterion", "model"])
        return pd.DataFrame(list(rows.values()), index, ["share", "share_mcse", "replicates"])

    def _estimand(self, name: str | None) -> str:
        return one_of("estimand", name or self._header["estimands"][0], self._header["estimands"])

    def plot(self, measure: str = "bias", estimand: str | None = None) -> "Figure":
        """One measure across the scenarios, with 95% Monte Carlo intervals; by default for every estimand."""
        names = [self._estimand(estimand)] if estimand else self._header["estimands"]
        return drawing().plot_measure(self.summary(), one_of("measure", measure, MEASURES), names, self._header["prob"])

    def plot_zip(self, estimand: str | None = None) -> "Figure":
        """Each replicate's interval about the truth, those that are furthest from it at the top."""
        name = self._estimand(estimand)
        return drawing().plot_zip(self.replicates.xs(name, level="estimand"), name, self._header["prob"])

    def plot_power(
        self, estimand: str | None = None, x: Mapping[str, float] | None = None, label: str = "Rows"
    ) -> "Figure":
        """Power against each scenario's number of rows, or against the values `x` of the scenarios that it names."""
        name = self._estimand(estimand)
        places = x or dict(zip(self._header["scenarios"], self._header["rows"], strict=True))
        for scenario in places:
            one_of("x", scenario, self._header["scenarios"])
        return drawing().plot_power(self.summary().xs(name, level="estimand"), places, label, name)

    def to_csv(self, path: PathLike) -> None:
        """Write the summary, in full precision."""
        with replacing(path) as scratch:
            scratch.write_text(to_csv(self.summary().reset_index()), "utf-8")

    def to_latex(self, path: PathLike | None = None) -> str:
        """The summary as a table for the package booktabs, with Monte Carlo errors in brackets. `path` gets it too."""
        text = to_latex(printed_measures(self.summary()).reset_index())
        if path is not None:
            with replacing(path) as scratch:
                scratch.write_text(text, "utf-8")
        return text

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page, with the tables and the plots."""
        drawing().write_experiment(self, self._header, path)

    def save(self, path: PathLike) -> None:
        """Write one file, which `jaxcure.load` opens."""
        write_archive(path, self._header | {"kind": "experiment result"}, self._arrays)

    def __repr__(self) -> str:
        title = f"{self._arrays['values'].shape[2]} replicates; HPD intervals of {self._header['prob']:.0%}"
        return f"{title}; Monte Carlo errors in brackets\n\n{printed_measures(self.summary()).to_string()}"


def printed_measures(summary: pd.DataFrame) -> pd.DataFrame:
    """As text, with each error beside its figure."""
    shown = {
        name: [
            f"{value:.3g} ({error:.2g})" for value, error in zip(summary[name], summary[f"{name}_mcse"], strict=True)
        ]
        for name in MEASURES
        if name != "empirical_se"
    }
    counts = summary[["unconverged", "failed"]]
    return pd.DataFrame({"truth": summary["truth"].map("{:.3g}".format), **shown, **counts}, summary.index)
