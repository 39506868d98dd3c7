"""Survival curves as users hold them: their predictions and plots, and the curves that are made from them."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.typing import ArrayLike

from .._numbers import readable
from ..data import Data, LifeTable, level_label
from ..diagnostics import hpd
from ..models import FloatsLike
from ..predict import PREDICTIONS, By, Options, charts, checks, fixed_at, hazard_ratio, other_causes
from ..results import Adjustments, HazardRatio, Mixture, Prediction, Written, netcdf_file, written_curve
from ._lazy import report
from ._saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Origin(NamedTuple):
    """The fit or average behind a curve: itself, its name, its draws, and the function that gives what is saved."""

    fit: Saved
    name: str
    mixture: Mixture
    written: Callable[[], Written]


class Adjustable:
    """What a curve can be made from: a cure fit, an average of such fits, or another curve."""

    def _curve(self) -> "AdjustedCurve":
        """This fit, average or curve, as an `AdjustedCurve`."""
        raise NotImplementedError

    def at(self, /, **values: object) -> "AdjustedCurve":
        """The curve with these values of some covariates in every row, whatever `newdata` has there.

        Args:
            **values: One value for each of some covariates, as in `at(arm="control")`.

        >>> cure_fit.at(ulcer=1).survival(times=5, average=True)["mean"].round(1).item()
        0.6
        """
        curve = self._curve()
        return self._changed(fixed={**curve._adjustments.fixed, **fixed_at(curve._mixture.parts, values)})

    def with_hazard_ratio(
        self,
        ratio: ArrayLike | Sequence[float] | dist.Distribution,
        waning: tuple[float, float] | tuple[timedelta, timedelta] | None = None,
        *,
        seed: int | None = None,
    ) -> "AdjustedCurve":
        """The curve whose hazard is this one's times a ratio. A life table's hazard is never multiplied.

        Args:
            ratio: A number, a NumPyro distribution, or draws. One distribution object is one unknown, wherever it is
                used. Draws of the shape (chain, draw) stay with the fit's own draws.
            waning: Two times, between which the ratio's log goes evenly to 0.
            seed: The seed of a distribution's draws. Curves with one seed share them.

        >>> rival = cure_fit.at(ulcer=1).with_hazard_ratio(dist.LogNormal(np.log(0.5), 0.1), waning=(3, 5))
        >>> rival.survival(times=10, average=True)["mean"].round(1).item()
        0.5
        """
        curve = self._curve()
        return self._changed(ratios=(*curve._adjustments.ratios, hazard_ratio(curve._mixture, ratio, waning, seed)))

    def with_life_table(
        self, table: LifeTable, ratio: float = 1.0, floor: bool = False, *, time_unit: str | None = None
    ) -> "AdjustedCurve":
        """The curve with a life table's hazard added to its own. The table takes the place of any that it had.

        Args:
            table: A `jaxcure.LifeTable`.
            ratio: A standardised mortality ratio, which multiplies the table's hazard.
            floor: Whether to take the larger of the two hazards, rather than their sum.
            time_unit: "years", "months", "weeks" or "days", if the fit does not know the unit of its times.

        >>> table = jc.LifeTable({"age": [0, 70], "rate": [0.01, 0.05]})
        >>> ageing = cure_fit.with_life_table(table, ratio=1.5)
        >>> ageing.survival({"ulcer": [0], "age": [60]}, 20)["mean"].round(1).item()
        0.3
        """
        return self._changed(other_causes=other_causes(self._curve()._mixture, table, ratio, floor, time_unit))

    def validate(
        self, newdata: Data | None = None, times: FloatsLike | None = None, *, effects: str = "fitted"
    ) -> pd.DataFrame:
        """How well the risks of the event by each time foretell what happened, allowing for censoring.

        Args:
            newdata: Rows with the covariates and the outcome. By default, each fitted row is predicted without itself.
            times: One time or several. By default, the quartiles of the event times.
            effects: Which group effects the rows get, as in a prediction.

        Returns:
            A frame by time. It has the `brier` score, the area under the ROC curve as `auc`, the `observed` and the
            `expected` risk, and the calibration `slope`. That is under 1 if the risks are too extreme.

        >>> cure_fit.validate(times=5)[["auc", "observed", "expected"]].round(1).values.tolist()
        [[0.7, 0.2, 0.2]]
        """
        return checks.validation_of(self._curve()._mixture, newdata, times, effects).table()

    def plot_calibration(
        self,
        newdata: Data | None = None,
        times: FloatsLike | None = None,
        *,
        groups: int | None = None,
        effects: str = "fitted",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the observed risk against the expected, for groups of rows with like risks.

        Args:
            newdata: Rows with the covariates and the outcome. By default, each fitted row is predicted without itself.
            times: One time or several. By default, the quartiles of the event times.
            groups: How many, of about one size. By default 3 to 10, by the number of events.
            effects: Which group effects the rows get, as in a prediction.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = cure_fit.plot_calibration(times=5)
        """
        validation = checks.validation_of(self._curve()._mixture, newdata, times, effects)
        return report.plot_calibration(validation.by_group(groups), ax)

    def _changed(self, **changes: Any) -> "AdjustedCurve":  # noqa: ANN401  # fields of `Adjustments`
        origin, adjustments = parts_of_curve(self)
        return AdjustedCurve(origin, adjustments._replace(**changes))

    def _predicted(self, what: str, /, *arguments: object, **options: object) -> Prediction:
        return PREDICTIONS[what](self._curve()._mixture, *arguments, **{"progress": True} | options)


class Predicting(Adjustable):
    """The predictions and plots of a cure fit and of a curve. `CureFit` describes their options."""

    def cure_fraction(self, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
        """The probability of never having the event, if nothing that the data count as censoring could come first.

        With competing events, the share who never have this one is larger: see `competing` in `CureModel`.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.cure_fraction({"ulcer": [0, 1]})["median"].round(1).tolist()
        [0.8, 0.4]
        """
        return self._predicted("cure_fraction", newdata, **options)

    def survival(
        self, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of no event by each time.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            times: One time or several. By default, a grid over follow-up.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.survival({"ulcer": [0, 1]}, 5)["mean"].round(1).tolist()
        [0.9, 0.6]
        """
        return self._predicted("survival", newdata, times, **options)

    def hazard(
        self, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The hazard at each time. With `average=True`, it is the hazard of the averaged curve.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            times: One time or several, above 0. By default, a grid over follow-up.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.hazard({"ulcer": [0, 1]}, 2)["mean"].round(1).tolist()
        [0.0, 0.1]
        """
        return self._predicted("hazard", newdata, times, **options)

    def uncured_survival(
        self, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """Survival among those who will have the event.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            times: One time or several. By default, a grid over follow-up.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.uncured_survival({"ulcer": [0, 1]}, 2)["mean"].round(1).tolist()
        [0.8, 0.8]
        """
        return self._predicted("uncured_survival", newdata, times, **options)

    def cure_probability(
        self, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The probability of being cured, given no event by each time.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            times: One time or several. By default, a grid over follow-up.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.cure_probability({"ulcer": [0, 1]}, 30)["mean"].round(1).tolist()
        [1.0, 1.0]
        """
        return self._predicted("cure_probability", newdata, times, **options)

    def time_quantile(self, newdata: Data | None = None, q: FloatsLike = 0.5, **options: Unpack[Options]) -> Prediction:
        """The time by which a share q has had the event. It is infinite in draws where more than 1 - q are cured.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            q: One share or several, between 0 and 1.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.time_quantile({"ulcer": [0]})["median"].item()
        inf
        """
        return self._predicted("time_quantile", newdata, q, **options)

    def restricted_mean(
        self, newdata: Data | None = None, times: FloatsLike | None = None, **options: Unpack[Options]
    ) -> Prediction:
        """The mean time free of the event, up to each horizon.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            times: One horizon or several. By default, the end of follow-up.
            **options: `discount=0.035` discounts by the year. `average`, `by`, `contrast` and `draws` are as for
                `survival`, and `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.restricted_mean({"ulcer": [0, 1]}, 3)["mean"].round(1).tolist()
        [2.9, 2.7]
        """
        return self._predicted("restricted_mean", newdata, times, **options)

    def latent_count(self, newdata: Data | None = None, **options: Unpack[Options]) -> Prediction:
        """The expected number of latent causes.

        Args:
            newdata: The rows to predict for, as a frame or a dict of columns. By default, the fitted rows.
            **options: `average=True` gives the mean over the rows, `by=` one answer for each level of a covariate,
                `contrast=` a difference, and `draws=True` an array. `help(fit)` lists all the options.

        Returns:
            A frame with the posterior mean, sd, median and HPD interval; or with `draws=True`, an array.

        >>> cure_fit.latent_count({"ulcer": [0, 1]})["median"].round(1).tolist()
        [0.2, 0.6]
        """
        return self._predicted("latent_count", newdata, **options)

    def plot_survival(
        self,
        by: By | None = None,
        *,
        prob: float = 0.95,
        at_risk: bool = True,
        all_cause: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the fitted curves with their bands, over Kaplan-Meier's.

        Args:
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
            prob: The probability of the intervals.
            at_risk: Whether to show the numbers at risk.
            all_cause: With a life table, False shows relative survival. By default the curves are from all causes.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = cure_fit.plot_survival("ulcer")
        """
        return report.plot_survival(
            charts.over_time(self._curve()._mixture, "survival", by, prob, all_cause), at_risk, ax
        )

    def plot_hazard(
        self, by: By | None = None, *, prob: float = 0.95, all_cause: bool | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the fitted hazard with its band.

        Args:
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
            prob: The probability of the intervals.
            all_cause: With a life table, False shows the excess hazard.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = cure_fit.plot_hazard("ulcer")
        """
        return report.plot_hazard(charts.over_time(self._curve()._mixture, "hazard", by, prob, all_cause), ax)

    def plot_cure_fraction(
        self, covariate: str, by: By | None = None, *, prob: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the cure fraction against a covariate, averaged over the fitted rows' other covariates.

        Args:
            covariate: The name of the covariate.
            by: A column's name, or a value for each fitted row. Each of its subgroups is drawn apart.
            prob: The probability of the intervals.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = cure_fit.plot_cure_fraction("ulcer")
        """
        return report.plot_cure_fraction(charts.over_covariate(self._curve()._mixture, covariate, by, prob), ax)


def _ratio_in_words(ratio: HazardRatio) -> str:
    low, high = hpd(ratio.draws, 0.95)
    text = f"under a hazard ratio of {readable(float(np.median(ratio.draws)))}"
    text += f" (95% from {readable(float(low))} to {readable(float(high))})" if high > low else ""
    if ratio.waning:
        text += f", which wanes from time {readable(ratio.waning[0], 6)} to {readable(ratio.waning[1], 6)}"
    return text


class AdjustedCurve(Predicting, Saved):
    """A `fit` or an average, at fixed values, under hazard ratios or with a life table.

    It has a cure fit's predictions, with their options, and keeps the order of the fit's draws. It can stand in
    `jaxcure.multistate` and `jaxcure.partitioned`.

    >>> cure_fit.at(ulcer=1).with_hazard_ratio(0.7).cure_fraction(average=True)["median"].round(1).item()
    0.5
    """

    def __init__(self, origin: Origin, adjustments: Adjustments) -> None:
        self.fit, self._origin, self._adjustments = origin.fit, origin, adjustments
        self._mixture = origin.mixture.adjusted(adjustments) if any(adjustments) else origin.mixture

    def _curve(self) -> "AdjustedCurve":
        return self

    def __repr__(self) -> str:
        return f"The curve of {in_words(self)}"

    def _file(self) -> bytes:
        return netcdf_file(written_of(self))


def changes_in_words(adjustments: Adjustments) -> list[str]:
    fixed, ratios, others = adjustments
    values = " and ".join(f"{name} = {level_label(value)}" for name, value in fixed.items())
    found = [*([f"at {values}"] if fixed else []), *map(_ratio_in_words, ratios)]
    if others:
        times = "" if others.ratio == 1 else f"{readable(others.ratio)} times "
        found.append(f"with {times}a life table's hazard {'as a floor' if others.is_floor else 'added'}")
    return found


def in_words(fit: Adjustable) -> str:
    """A curve's description: its model or models, and what has been changed."""
    origin, adjustments = parts_of_curve(fit)
    return ", ".join([origin.name, *changes_in_words(adjustments)])


def parts_of_curve(fit: Adjustable) -> tuple[Origin, Adjustments]:
    curve = fit._curve()
    return curve._origin, curve._adjustments


def written_of(fit: Adjustable) -> Written:
    origin, adjustments = parts_of_curve(fit)
    return written_curve(origin.written(), adjustments) if any(adjustments) else origin.written()
