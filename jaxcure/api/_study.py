"""The result of a coverage study."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._machine import PathLike
from .._plain import Plain
from ..runtime import write_archive
from ..studies import FIELDS, RANKED_DRAWS
from ._lazy import report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RANK_BINS = 10


class Study:
    """What each replicate gave, and its summaries. Made by `jaxcure.coverage` and `jaxcure.load`.

    Summaries include the replicates that did not converge, as leaving them out would bias them; `converged_only=True`
    shows the difference. A replicate that could not be fitted at all, say for lack of events, is in `errors`.

    >>> study.converged.tolist(), study.errors
    ([True, True, True, True], {})
    """

    def __init__(self, header: Plain, values: np.ndarray) -> None:
        self._header, self._values = dict(header), values  # (replicate, parameter, field)
        self.parameters: list[str] = header["parameters"]
        self.converged = np.array(header["converged"], bool)
        self.errors = {int(index): message for index, message in header["errors"].items()}

    def _fields(self, converged_only: bool) -> dict[str, np.ndarray]:
        used = self.converged if converged_only else ~np.isnan(self._values[:, 0, 0])
        if not used.any():
            raise ValueError("no replicate converged")
        return dict(zip(FIELDS, np.moveaxis(self._values[used], 2, 0), strict=True))

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each replicate and parameter. `below` is the share of the posterior under the truth.

        >>> study.replicates.loc[0, "truth"].tolist()
        [0.0, 0.5]
        """
        index = pd.MultiIndex.from_product(
            [range(len(self._values)), self.parameters], names=["replicate", "parameter"]
        )
        table = pd.DataFrame(self._values.reshape(-1, len(FIELDS)), index, list(FIELDS))
        return table.assign(converged=np.repeat(self.converged, len(self.parameters)))

    def summary(self, converged_only: bool = False) -> pd.DataFrame:
        """Bias, RMSE, and the HPD interval's width and coverage, each with its Monte Carlo error.

        `uniformity_p` is the chi-square test of the ranks, which must be uniform if the truth came from the prior.

        >>> list(study.summary())[:4]
        ['bias', 'bias_mcse', 'rmse', 'rmse_mcse']
        """
        fields, columns = self._fields(converged_only), {}
        error = fields["mean"] - fields["truth"]
        inside = (fields["hpd_low"] <= fields["truth"]) & (fields["truth"] <= fields["hpd_high"])
        for name, values in {
            "bias": error,
            "rmse": error**2,
            "width": fields["hpd_high"] - fields["hpd_low"],
            "coverage": inside,
        }.items():
            columns[name], columns[f"{name}_mcse"] = values.mean(0), values.std(0) / np.sqrt(max(len(values) - 1, 1))
        columns["rmse"] = np.sqrt(columns["rmse"])
        columns["rmse_mcse"] /= 2 * columns["rmse"]
        counts, expected = self.ranks(converged_only).to_numpy(), len(error) / RANK_BINS
        columns["uniformity_p"] = chdtrc(RANK_BINS - 1, ((counts - expected) ** 2).sum(0) / expected)
        return pd.DataFrame(columns, self.parameters)

    def percentiles(self, converged_only: bool = False) -> pd.DataFrame:
        """How often the truth lay under each posterior percentile, 1 to 99, with the binomial error at that level.

        >>> list(study.percentiles())
        ['nominal', 'coverage', 'mcse']
        """
        below, levels = self._fields(converged_only)["below"], np.arange(1, 100) / 100
        index = pd.MultiIndex.from_product([self.parameters, range(1, 100)], names=["parameter", "percentile"])
        nominal = np.tile(levels, len(self.parameters))
        actual = (below[:, :, None] < levels).mean(0).ravel()
        return pd.DataFrame(
            {"nominal": nominal, "coverage": actual, "mcse": np.sqrt(nominal * (1 - nominal) / len(below))}, index
        )

    def ranks(self, converged_only: bool = False) -> pd.DataFrame:
        """The histogram, in ten bins, of the truth's rank among 99 well-spaced draws (Talts and others 2018).

        >>> study.ranks().sum().tolist()
        [4, 4]
        """
        bins = self._fields(converged_only)["rank"].astype(int) * RANK_BINS // (RANKED_DRAWS + 1)
        counts = np.stack([np.bincount(column, minlength=RANK_BINS) for column in bins.T], 1)
        return pd.DataFrame(counts, pd.RangeIndex(RANK_BINS, name="bin"), self.parameters)

    def plot_coverage(self, ax: "Axes | None" = None) -> "Axes":
        """Actual against nominal coverage of the percentiles, on matplotlib axes.

        >>> ax = study.plot_coverage()
        """
        return report.plot_coverage(self.percentiles(), len(self.converged) - len(self.errors), ax)

    def plot_ranks(self) -> "Figure":
        """The figure of the rank histograms.

        >>> figure = study.plot_ranks()
        """
        return report.plot_ranks(self.ranks(), self.summary()["uniformity_p"])

    def save(self, path: PathLike) -> None:
        """Write one file, which `jaxcure.load` opens.

        >>> study.save("study.npz")
        """
        write_archive(path, self._header | {"kind": "study"}, {"values": self._values})

    def __repr__(self) -> str:
        total, good, header = len(self.converged), int(self.converged.sum()), self._header
        counts = (
            f"{total} replicates: {good} converged, {total - good - len(self.errors)} did not, {len(self.errors)} "
            "could not be fitted"
        )
        table = self.summary().to_string(float_format="{:.3g}".format)
        return f"{header['title']}\n{counts}\nHPD intervals of {header['prob']:.0%}\n\n{table}"
