"""The result of fitting a model."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from .. import results
from .._arguments import probability, suggest, whole
from .._machine import PathLike, writable
from .._plain import Plain
from .._warnings import ConvergenceWarning, DataWarning, warn
from ..data import Data
from ..diagnostics import ArvizData, ArvizLoo, RowScores, set_group, to_container
from ..fitting import Sampling, extended
from ..models import Defined, definition_of, with_code
from ..posterior import MakeKernel, Prior
from ..results import NO_MAXIMUM, Maximum, Prediction, Presentation, Record, TitledTable, printed_summary, summary_of
from ..runtime import Draws, Engine, progress_bar, random_stream
from ._lazy import report
from ._saved import Saved
from ._sensitivity import Estimands, Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Names = str | list[str] | None
RESIDUALS_CAPTION = "Randomised quantile residuals follow the line if the model holds."


def _standing_alone(part: Record) -> Record:
    """A pooled fit's part as an ordinary fit, whose imputed cells are values like any others."""
    return replace(part, problem=replace(part.problem, table=part.problem.table._replace(imputed={})), imputation=0)


def with_more_draws(record: Record, sampling: Sampling, draws: int, progress: bool) -> Record:
    job = record.job
    with progress_bar(progress) as watch:
        engine = Engine(job.precision, user_code=record.problem.runs_user_code).changed(watch=watch)
        run = extended(engine, sampling, record.problem, job, record.run, draws)
    job = replace(job, settings=replace(job.settings, draws=job.settings.draws + draws))
    return replace(record, job=job, run=run, stored=None, extras={})


class Fit(Saved):
    """Posterior draws, with the model and data that they belong to. Made by `model.fit` and `jaxcure.load`.

    >>> fit = jc.GLM("numbids ~ whtknght", "poisson").fit(jc.datasets.load("bids"), progress=False)
    >>> fit.converged, list(fit.summary().index)
    (True, ['beta[Intercept]', 'beta[whtknght]'])
    """

    def __init__(self, model: Defined, record: Record) -> None:
        self.model, self._record, self._presentation = model, record, definition_of(model).presenter(record)
        self._owes_log_likelihood = False

    @cached_property
    def _idata(self) -> ArvizData:
        self._presentation.keep_log_prior()
        return to_container(self._record.groups())

    @property
    def idata(self) -> ArvizData:
        """ArviZ's own container, with the posterior, the sampler's statistics, the observed data and the log prior.

        >>> fit.idata.posterior["beta"].dims
        ('chain', 'draw', 'beta_term')
        """
        self._add_owed_log_likelihood()
        return self._idata

    @idata.setter
    def idata(self, idata: ArvizData) -> None:
        self._idata = idata

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that were fitted. Cells that were imputed are empty.

        >>> list(fit.data)
        ['numbids', 'whtknght']
        """
        table = self._record.problem.table
        return table.as_given() if self._record.parts else table.by_row().frame.copy()

    @cached_property
    def imputations(self) -> list[Self]:
        """The fit of each completed data set, if this one is pooled. Their `data` show what was drawn.

        >>> fit.imputations
        []
        """
        return [type(self)(self.model, _standing_alone(part)) for part in self._record.parts]

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors that were used, defaults included, on the scale of the user's columns.

        >>> type(fit.priors["beta"]).__name__
        'MultivariateNormal'
        """
        return self._record.priors

    @cached_property
    def info(self) -> Plain:
        """How the fit was made: the sampler that ran and its tuning, the seed, and the libraries' versions.

        >>> fit.info["sampler"], fit.info["seed"]
        ('independence', 0)
        """
        job = self._record.job
        reported = {k: v for k, v in self._record.run.report.items() if k not in ("problems", "structured", "origin")}
        sizes = {"chains": job.settings.chains, "draws": job.settings.draws, "thin": job.settings.thin}
        return reported | sizes | {"seed": job.seed, "precision": job.precision, "versions": self._record.versions}

    @property
    def problems(self) -> list[str]:
        """Each failed diagnostic, with what to do about it.

        >>> fit.problems
        []
        """
        return self._record.problems

    @property
    def converged(self) -> bool:
        """Whether every diagnostic passed.

        >>> fit.converged
        True
        """
        return not self.problems

    @property
    def notes(self) -> list[str]:
        """What more draws cannot mend: doubts about the data, and questions that they cannot answer.

        Each note is short, and names the page of the manual that says more.

        >>> fit.notes
        []
        """
        return self._presentation.notes

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """For each parameter: mean, sd, HPD interval, Monte Carlo error of the mean, bulk and tail ESS, and R-hat.

        A pooled fit shows its worst part's ESS and R-hat, and the share of `missing_information`.

        Args:
            prob: The probability of the intervals.

        >>> fit.summary()["mean"].round(1).tolist()
        [0.2, 0.6]
        """
        return summary_of(self._record, prob)

    def to_frame(self) -> pd.DataFrame:
        """A row for each draw: its `chain`, its `draw`, and a column for each line of `summary()`.

        The rows are in the order of a prediction's draws, once its first two axes are joined.

        >>> list(fit.to_frame())
        ['chain', 'draw', 'beta[Intercept]', 'beta[whtknght]']
        """
        record = self._record
        columns = [column for draws in record.draws.values() for column in draws.reshape(record.draw_count, -1).T]
        table = pd.DataFrame(dict(zip(record.problem.elements(record.draws), columns, strict=True)))
        for name, indices in reversed(list(zip(("chain", "draw"), np.indices(record.draw_shape), strict=True))):
            table.insert(0, f"{name}_" if name in table else name, indices.ravel())  # a parameter may have the name
        return table

    def __repr__(self) -> str:
        record, info = self._record, self.info
        run = [
            f"{info['chains']} chains of {info['draws']:,} draws",
            f"sampler: {info['sampler']}" + (f", {info['kernel']}" if "kernel" in info else ""),
            *([f"stride {info['stride']:g}"] if "stride" in info else []),
            *([f"thin {info['thin']}"] if info["thin"] > 1 else []),
            f"seed {info['seed']}",
        ]
        lines = [
            repr(self.model),
            "; ".join([self._presentation.headline(), *record.problem.readings]),
            "; ".join(run),
            "",
            printed_summary(record).to_string(),
            "",
            "Converged." if self.converged else "NOT CONVERGED.",
        ]
        if "log_evidence" in self.info:
            lines.insert(
                3, "log evidence {log_evidence:.2f}, Monte Carlo error {log_evidence_mcse:.2g}".format(**self.info)
            )
        return "\n".join([*lines, *self.problems, *(f"Note: {note}" for note in self.notes)])

    def extend(
        self,
        draws: int,
        *,
        progress: bool = True,
        sampler: MakeKernel | None = None,
        model: Defined | None = None,
        data: Data | None = None,
    ) -> Self:
        """A new fit with these draws and more, from the sampler as it was tuned.

        A saved fit holds no code. So the last three arguments give a loaded fit back any code of yours that it had.

        Args:
            draws: How many draws to add to each chain.
            progress: Whether to show progress on stderr.
            sampler: Your own kernel, if one made the fit.
            model: Your own model, if the fit is of one.
            data: That model's data.

        >>> fit.extend(500, progress=False).idata.posterior["beta"].shape
        (4, 1500, 2)
        """
        model = self.model if model is None else model
        record, draws = self._record, whole("draws", draws, 1)

        def longer(own: Record) -> Record:
            own = with_code(own, definition_of(model), sampler, data)
            return with_more_draws(own, definition_of(model).sampling, draws, progress)

        shape = record.draw_shape[0], record.draw_shape[1] + draws
        record = results.pooled(list(map(longer, record.parts)), shape) if record.parts else longer(record)
        of_prior = {group: arrays for group, arrays in self._record.extras.items() if group.startswith("prior")}
        fit = type(self)(model, replace(record, extras=of_prior))
        warn_if_unconverged(fit)
        return fit

    def log_likelihood(self) -> np.ndarray:
        """Of shape (chain, draw, row), with latent counts summed out. It is also added to `idata`.

        >>> fit.log_likelihood().shape
        (4, 1000, 126)
        """
        results.log_likelihood_of(self._record)
        return self._keep("log_likelihood", self._record.extras["log_likelihood"])

    def _keep(self, group: str, arrays: Draws) -> Prediction:
        """Add one of ArviZ's groups, and return its array, or a dict if it has several."""
        self._record.extras[group] = arrays
        if "_idata" in vars(self):
            set_group(self._idata, group, self._record.dataset(arrays))
        return next(iter(arrays.values())) if len(arrays) == 1 else arrays

    def posterior_predictive(self, *, seed: int = 0) -> Prediction:
        """Replicated responses of shape (chain, draw, row), or a dict of them. They are also added to `idata`.

        Args:
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> fit.posterior_predictive().shape
        (4, 1000, 126)
        """
        return self._keep("posterior_predictive", self._presentation.of_each_draw(lambda own: own.replicated(seed)))

    def prior_predictive(self, *, draws: int = 1000, seed: int = 0) -> Prediction:
        """Responses replicated under the prior, in one chain. `idata` gains the groups `prior` and `prior_predictive`.

        Args:
            draws: How many data sets to replicate.
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> cure_fit.prior_predictive(draws=20).shape, cure_fit.idata.prior["beta"].shape
        ((1, 20, 205), (1, 20, 2))
        """
        prior = self._presentation.prior_draws(whole("draws", draws, 1), random_stream(seed, purpose=4))
        self._keep("prior", prior)
        return self._keep("prior_predictive", type(self._presentation)(self._record.with_draws(prior)).replicated(seed))

    def _scores(self) -> RowScores:
        """Each row's scores. `idata` also gets the pointwise log-likelihood, or if that is large, when next used."""
        if results.has_small_table(self._record):
            self.log_likelihood()
        else:
            self._owes_log_likelihood = True
        return self._presentation.scores

    def _add_owed_log_likelihood(self) -> None:
        if self._owes_log_likelihood:
            self._owes_log_likelihood = False
            try:
                self.log_likelihood()
            except ValueError as error:
                warn(f"The group log_likelihood is left out: {error}", UserWarning)

    def loo(self) -> ArvizLoo:
        """ArviZ's leave-one-out cross-validation by Pareto-smoothed importance sampling, over the rows that count.

        >>> float(fit.loo().pareto_k.max()) < 0.7
        True
        """
        self._scores()
        return results.loo(self._record, self._presentation.every_score)

    def waic(self) -> pd.Series:
        """`waic` on the deviance scale, its standard error `se`, and the effective number of parameters `p_waic`.

        >>> list(fit.waic().index)
        ['waic', 'se', 'p_waic']
        """
        return results.waic(self._scores())

    def dic(self) -> pd.Series:
        """`dic`, and `p_d`: the mean deviance less the deviance at the posterior mean.

        >>> round(fit.dic()["p_d"])
        2
        """
        return results.dic(self._record, self._scores())

    def lpml(self) -> float:
        """The log pseudo-marginal likelihood: the sum of the rows' log conditional predictive ordinates.

        >>> round(fit.lpml() + fit.waic()["waic"] / 2)
        0
        """
        return results.lpml(self._scores())

    def _checked_maximum(self) -> Maximum:
        if (maximum := self._presentation.maximum) is None:
            raise ValueError(
                "this fit has no AIC or BIC: they need a likelihood with a gradient, few parameters, and no group "
                "effects, smooths or imputation. Older files of a model of your own lack them too. Use loo."
            )
        if not maximum.attained:
            warn(f"The likelihood {NO_MAXIMUM}", DataWarning)
        return maximum

    def aic(self) -> float:
        """From the maximum of the likelihood. If that is at infinity or on an edge, a warning says so.

        >>> round(fit.aic() + 2 * fit.model.mode(bids, prior=False).log_likelihood, 4)
        4.0
        """
        return self._checked_maximum().aic

    def bic(self) -> float:
        """As `aic`, with the log of the number of rows, or of their total weight, for each parameter.

        >>> round((fit.bic() - fit.aic() + 4) / 2, 3)  # log 126
        4.836
        """
        if not (maximum := self._checked_maximum()).observations:
            raise ValueError("BIC needs the number of observations, but the model has no observed site")
        return maximum.bic

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Hazard, time, odds or rate ratios: each one's `kind`, `median`, and HPD interval on the log scale.

        Each row has its `term` and `level` in words, with the numbers of subjects `n` and of `events` there. A factor's
        reference has a row too. For a coefficient that gives no such ratio, as that of an interaction, `kind` says what
        it is. A smooth has no row: see `effect`.

        Args:
            prob: The probability of the intervals.

        >>> cure_fit.ratios()["kind"].item()
        'odds ratio of no cure'
        """
        table, caution = self._presentation.ratios(probability("prob", prob))
        if caution:
            warn(caution, DataWarning)
        return table

    def effect(self, covariate: str, *, predictor: str | None = None, prob: float = 0.95) -> pd.DataFrame:
        """A numeric covariate's part of a linear predictor over its range, less the mean of that over the fitted rows.

        It has all the covariate's terms, such as `s(age)`. There is a curve for each level that it interacts with.

        Args:
            covariate: The name of the column.
            predictor: If it stands in several formulas, the one to show, such as "location". By default, the first in
                which it is smooth.
            prob: The probability of the intervals.

        >>> fit.effect("whtknght")["mean"].iloc[[0, -1]].round(1).tolist()
        [-0.4, 0.2]
        """
        name = results.predictor_of(self._record.problem, covariate, predictor)
        return results.effect_table(self._record, covariate, name, prob)

    def plot_effect(
        self, covariate: str, *, predictor: str | None = None, prob: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot a covariate's `effect` with its band, over a rug of its values.

        Args:
            covariate: The name of the column.
            predictor: If it stands in several formulas, the one to show, such as "location".
            prob: The probability of the intervals.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = jc.GLM("numbids ~ s(bidprem)", "poisson").fit(bids, progress=False).plot_effect("bidprem")
        """
        name = results.predictor_of(self._record.problem, covariate, predictor)
        table, label = (
            self.effect(covariate, predictor=name, prob=prob),
            self._presentation.effect_label(covariate, name),
        )
        return report.plot_effect(table, self.data[covariate].dropna().unique(), label, ax)

    def _smooth_figures(self) -> Iterator[tuple["Axes", str]]:
        for covariate, name in results.smooth_covariates(self._record.problem):
            caption = f"The smooth effect of {covariate}, against its mean over the sample, with a 95% HPD band."
            yield self.plot_effect(covariate, predictor=name), caption

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self._presentation, definition_of(self.model).sampling, partial(type(self), self.model))

    def sensitivity(self, estimands: Estimands | None = None, *, progress: bool = True) -> pd.DataFrame:
        """How far posterior means move if the prior counts half or twice (Kallioinen and others 2023).

        The draws are reweighted. Where the weights are too uneven, the model is fitted again.

        Args:
            estimands: By name, functions from a fit to draws. By default, the parameters.
            progress: Whether to show progress on stderr.

        Returns:
            A frame with the posterior `mean`, the means under the `half_prior` and the `double_prior`, and a `verdict`.

        >>> fit.sensitivity()["verdict"].tolist()
        ['the data decide', 'the data decide']
        >>> list(cure_fit.sensitivity({"cure": lambda fit: fit.cure_fraction(average=True, draws=True)}))
        ['mean', 'half_prior', 'double_prior', 'verdict']
        """
        return self._sensitivity.table(estimands, progress)

    def _file(self) -> bytes:
        self._add_owed_log_likelihood()
        return results.netcdf_file(results.written_fit(self._presentation))

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page about the fit.

        Args:
            path: The file to write.

        >>> fit.report("fit.html")
        """
        self._report(path, self._figures())

    def _report(self, path: PathLike, figures: Iterator[tuple["Axes", str]]) -> None:
        writable(path)  # before any refit
        try:
            tables = [sensitivity_of(self, progress=False)]
        except ValueError as error:
            warn(f"The report has no table of sensitivity to the prior: {error}", UserWarning)
            tables = []
        figures = chain(self._smooth_figures(), figures)
        report.write_report(path, self._presentation, self.info, tables, figures, self.plot_forest, self.plot_trace)

    def _figures(self) -> Iterator[tuple["Axes", str]]:
        """The report's plots of the fit against the data, with their captions. Each is drawn when it is asked for."""
        yield from ()

    def _chosen(self, names: Names) -> list[str]:
        """The parameters to plot. ArviZ cannot draw the density of an element that is constant."""
        draws = self._record.draws
        if names is None:
            varying = [name for name, a in draws.items() if (a.std((0, 1)) > 1e-12 * np.abs(a[0, 0])).all()]
            return [name for name in varying if name not in self._record.problem.incidental] or list(draws)
        for name in set(chosen := [names] if isinstance(names, str) else list(names)) - set(draws):
            raise ValueError(f"names has {name!r}, which is not in the posterior. {suggest(name, draws)}")
        return chosen

    def plot_forest(
        self, names: Names = None, *, prob: float = 0.95, ax: "Axes | None" = None, ratios: bool = False
    ) -> "Axes":
        """Plot the parameters' means and HPD intervals, or the table of their ratios.

        Args:
            names: One parameter's name, or a list. By default all but group effects.
            prob: The probability of the intervals.
            ax: The matplotlib axes to draw on. By default, new ones.
            ratios: Whether to show the rows of `ratios()` instead, on a log scale and with their numbers.

        >>> ax = fit.plot_forest("beta", prob=0.9)
        >>> ax = fit.plot_forest(ratios=True)
        """
        if ratios:
            table, chosen = self.ratios(prob), self._chosen(names)
            table = table[[label.partition("[")[0] in chosen for label in table.index]]
            if not len(table):
                raise ValueError("there are no ratios to show. Leave out ratios=True, or for a smooth use plot_effect.")
            return report.plot_ratios(table, prob, ax)
        labels = self._record.problem.shown_elements(self._chosen(names))
        return report.plot_forest(self.summary(prob).loc[labels], self.summary(0.5).loc[labels], prob, ax)

    def residuals(self, *, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals (Dunn and Smyth 1996), which are standard normal if the model holds.

        Args:
            seed: The seed of the random numbers. The same seed gives the same result.

        >>> len(fit.residuals())
        126
        """
        return self._presentation.one_data_set.residuals(seed)

    def plot_residuals(self, *, seed: int = 0, ax: "Axes | None" = None) -> "Axes":
        """Plot the quantile residuals against normal quantiles.

        Args:
            seed: The seed of the random numbers. The same seed gives the same result.
            ax: The matplotlib axes to draw on. By default, new ones.

        >>> ax = fit.plot_residuals()
        """
        return report.plot_residuals(self.residuals(seed=seed), ax)

    def plot_trace(self, names: Names = None, **options: object) -> "Figure":
        """The figure of ArviZ's trace plot. Many short chains are shown by superchain.

        Args:
            names: One parameter's name, or a list. By default all but group effects.
            **options: Passed on to ArviZ.

        >>> figure = fit.plot_trace("beta")
        """
        record = self._record.by_superchain() if self._record.run.is_nested else self._record
        return report.plot_by_arviz("trace", to_container(record.groups()), self._chosen(names), options)

    def plot_density(self, names: Names = None, **options: object) -> "Figure":
        """The figure of ArviZ's marginal densities.

        Args:
            names: One parameter's name, or a list. By default all but group effects.
            **options: Passed on to ArviZ.

        >>> figure = fit.plot_density()
        """
        return report.plot_by_arviz("density", to_container(self._record.groups()), self._chosen(names), options)

    def plot_autocorrelation(self, names: Names = None, **options: object) -> "Figure":
        """The figure of ArviZ's autocorrelations.

        Args:
            names: One parameter's name, or a list. By default all but group effects.
            **options: Passed on to ArviZ.

        >>> figure = fit.plot_autocorrelation()
        """
        return report.plot_by_arviz(
            "autocorrelation", to_container(self._record.groups()), self._chosen(names), options
        )

    def plot_pairs(self, names: Names = None, **options: object) -> "Figure":
        """The figure of ArviZ's pairwise scatter plots.

        Args:
            names: One parameter's name, or a list. By default all but group effects.
            **options: Passed on to ArviZ.

        >>> figure = fit.plot_pairs()
        """
        return report.plot_by_arviz("pairs", to_container(self._record.groups()), self._chosen(names), options)


# These are functions, not methods, so that a fit's public names stay few.


def record_of(fit: Fit) -> Record:
    return fit._record


def presentation_of(fit: Fit) -> Presentation:
    return fit._presentation


def sensitivity_of(fit: Fit, progress: bool) -> TitledTable:
    """The sensitivity of the parameters, and of the model's main answers."""
    tables = [fit.sensitivity(progress=progress)]
    if answers := fit._presentation.main_answers():
        estimands = {name: lambda own, answer=answer: answer(own._record) for name, answer in answers.items()}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the first table has said it
            tables.append(fit.sensitivity(estimands, progress=progress))
    caption = "Posterior means as they are, and with the prior's density raised to 0.5 and to 2"
    return TitledTable("Sensitivity to the prior", caption, pd.concat(tables))


def warn_if_unconverged(fit: Fit) -> None:
    if fit.problems:
        warn(" ".join(["The fit has not converged.", *fit.problems]), ConvergenceWarning)
