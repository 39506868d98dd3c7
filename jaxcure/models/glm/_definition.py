"""A GLM's response, its default priors and its simulator."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special

from ..._arguments import one_of
from ..._plain import Plain
from ...data import (
    Data,
    Expression,
    Formula,
    Table,
    Uses,
    indicator,
    normal_scores,
    refuse,
    refuse_exposures,
)
from ...effects import fitted_effects
from ...numerics import HostValues
from ...posterior import Coefficients, Declared, GivenPriors, Problem, Scalar
from ...results import Description
from .. import (
    COUNTS,
    Definition,
    Outcome,
    Params,
    Predictors,
    Scheme,
    Weights,
    check_weight_kind,
    true_values,
    with_columns,
)
from ._families import FAMILIES, Family
from ._likelihood import GlmLikelihood
from ._prediction import GlmPresentation
from ._responses import Responses, Trials
from ._sampling import GlmSampling


def _response_and_trials(formula: Formula, trials: str | None, family: Family) -> tuple[Expression, Trials]:
    is_binomial = family.response == "successes"
    if not formula.text.lstrip().startswith("cbind("):
        if trials is not None and not is_binomial:
            raise ValueError(
                "trials is for family='binomial'. For an exposure, add offset(log(exposure)) to the formula."
            )
        return formula.response(), Trials(
            () if trials is None else (Expression.of_column(trials, "trials"),), is_binomial
        )
    _, parts, named = formula.response_call()
    if len(parts) != 2 or named or trials is not None or not is_binomial:
        raise ValueError("cbind(successes, failures) is for family='binomial', in the place of trials")
    return parts[0], Trials(tuple(parts), is_binomial)


class GlmDefinition(Definition):
    presenter = GlmPresentation

    def __init__(self, formula: str, options: Plain, priors: GivenPriors | None) -> None:
        family, links = options["family"], FAMILIES[one_of("family", options["family"], FAMILIES)]
        formulas = {"beta": Formula(formula, "formula", True), "gamma": Formula(options["dispersion"], "dispersion")}
        link, is_shared = one_of("link", options["link"] or next(iter(links)), links), formulas["gamma"].is_constant
        self.family = links[link]
        if not self.family.dispersion and not formulas.pop("gamma").is_constant:
            raise ValueError(f"family={family!r} takes no dispersion formula; 'negbin' and 'compoisson' do")
        zeros = [name for name in ("zero_inflation", "hurdle") if name in options]
        if len(zeros) > 1 or (zeros and self.family.response == "real"):
            raise ValueError("give either zero_inflation or hurdle, and only for a family of counts")
        if zeros:
            formulas["zeta"] = Formula(options[zeros[0]], zeros[0])
        self.description, self.predictors = Description("GLM", formula, options), Predictors(formulas)
        self.priors = self.predictors.checked_priors(priors, ["sigma"] if self.family.has_sigma else [])
        self.response, self.trials = _response_and_trials(formulas["beta"], options["trials"], self.family)
        if zeros and self.trials.is_binomial and not self.trials.parts:
            raise ValueError(f"{zeros[0]} needs a binomial's trials: with one trial a row, any zero is like any other")
        check_weight_kind(options.get("weight_kind"), options.get("weights"))
        self.weights = Expression.of_column(options["weights"], "weights") if "weights" in options else None
        self.likelihood = GlmLikelihood(family, link, is_shared, self.predictors.groupings, next(iter(zeros), None))
        self.sampling = GlmSampling(
            self.likelihood, self.weights is not None, bool(self.predictors.smooths), self.priors
        )

    def _table(self, data: Data, response_columns: list[str], dropna: bool = False, impute: bool = False) -> Table:
        is_binary = self.trials.is_binomial and not self.trials.parts
        return self.predictors.table(
            data,
            response_columns,
            [*self.trials.columns, *(self.weights.columns if self.weights else ())],
            Uses(events=response_columns if is_binary else ()),
            dropna,
            impute=impute,
        )

    def _successes(self, table: Table) -> Outcome:
        n, events = self.trials.of(table), None
        if not self.trials.parts:
            events = indicator(self.response, table, None)
            y = events.happened.astype(float)
        else:
            y = self.response.non_negative(table, whole=True)
            what = f"{self.response.text!r} exceeds its trials, {self.trials.parts[0].text!r},"
            refuse(y > n, table.frame, what, "Mend those rows.", y)
        ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return Outcome({"y": y, "trials": n, "constant": ways}, {"y": y.astype(int)}, events)

    def _outcome(self, table: Table) -> Outcome:
        outcome = self._response(table)
        if self.weights is None:
            return outcome
        weights = Weights.of(self.weights, self.description.options.get("weight_kind"), table)
        own = {"weight": weights.values}
        return outcome._replace(rows=outcome.rows | own, observed=outcome.observed | own, weights=weights)

    def _response(self, table: Table) -> Outcome:
        if self.family.response == "successes":
            return self._successes(table)
        if self.family.response == "count":
            y = self.response.non_negative(table, whole=True)
            return Outcome({"y": y, "constant": -special.gammaln(y + 1)}, {"y": y.astype(int)})
        y = self.response.numbers(table)
        return Outcome({"y": y}, {"y": y})

    def _declared(self, rows: HostValues, observed: HostValues) -> dict[str, Declared]:
        centre, unit, weight = 0.0, 1.0, rows["weight"]
        if observed and self.family.response == "real":
            y = rows["y"] - rows.get("offset", 0)
            centre = np.average(y, weights=weight)
            unit = np.sqrt(np.average((y - centre) ** 2, weights=weight)) or 1.0
        elif observed:
            share = (weight @ rows["y"] + 0.5) / (np.sum(weight * rows.get("trials", 1)) + 1)
            centre = float(self.family.link(share) - np.average(rows.get("offset", 0) + 0 * weight, weights=weight))
        declared: dict[str, Declared] = {"beta": Coefficients(2.5, 2.5, centre, unit)}
        if self.family.dispersion:
            declared["gamma"] = self.family.dispersion
        if self.likelihood.zeros:
            declared["zeta"] = Coefficients(1.5, 1.5)
        if self.family.has_sigma:
            declared["sigma"] = Scalar(dist.HalfNormal(2.0 * unit, validate_args=False), typical=unit / 2, lowest=0.0)
        return declared

    def problem(self, data: Data | Table, dropna: bool = False) -> Problem:
        table = data if isinstance(data, Table) else self._table(data, self.response.columns, dropna)
        problem = self.predictors.problem(table, self._outcome(table), self.likelihood, self._declared, self.priors)
        return replace(problem, context=self.trials)

    def incomplete_table(self, data: Data, dropna: bool) -> Table:
        return self._table(data, self.response.columns, dropna, impute=True)

    def outcome_terms(self, problem: Problem) -> tuple[np.ndarray, Collection[str]]:
        """The response or its share of the trials. Of counts, also the normal scores, and whether each is 0."""
        y = problem.rows["y"] / np.maximum(problem.rows.get("trials", 1), 1)
        is_plain = self.family.response == "real" or len(np.unique(y)) <= 2
        return np.column_stack([y] if is_plain else [y, normal_scores(y), y == 0]), self.response.columns

    def check(self, problem: Problem) -> None:
        if self.family.has_sigma and "sigma" not in self.priors and not np.ptp(problem.observed["y"]):
            raise ValueError(f"the response {self.response.text!r} is constant, so sigma has no posterior")
        if self.family.response != "real":
            refuse_exposures(
                self.predictors.formulas["beta"], problem.table, self.likelihood.link in ("log", "cloglog")
            )
        super().check(problem)

    def meaning(self, name: str, is_intercept: bool) -> str | None:
        likelihood = self.likelihood
        scale = COUNTS[likelihood.name].scale if likelihood.name in COUNTS else f"the mean's {likelihood.link} link"
        if likelihood.zeros == "hurdle" or (likelihood.zeros and is_intercept):
            scale += " of the count part"
        return {
            "beta": scale,
            "gamma": f"the log dispersion of a {'COM-Poisson' if self.family.has_series else 'negative binomial'}",
            "zeta": f"the log odds of {'any' if likelihood.zeros == 'hurdle' else 'an extra'} zero",
        }.get(name)

    def blank(self, covariates: Data) -> Problem:
        return self.predictors.problem(
            self._table(covariates, []), Outcome({}, {}), self.likelihood, self._declared, self.priors
        )

    def simulate(
        self, params: Params, covariates: Data, rng: np.random.Generator, scheme: Scheme, blank: Problem
    ) -> pd.DataFrame:
        scheme.refuse_if_given()
        values = {name: value[None] for name, value in true_values(blank, params, rng).items()}
        effects = fitted_effects(self.predictors.groupings, blank.rows, values)
        trials = self.trials.of(blank.table)
        y = Responses.of(self.likelihood, blank.rows, values, effects).draw(rng, trials[:, None])[:, 0]
        columns = self.response.columns_for(y, "other")
        if len(self.trials.parts) == 2 and self.trials.parts[1].column:  # failures such as n - y follow by themselves
            columns |= self.trials.parts[1].columns_for(trials.astype(int) - y, "other")
        return with_columns(covariates, columns)
