"""A cure model's response, its problem and its simulator."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from ... import posterior
from ..._arguments import errors_in
from ..._numbers import readable
from ...data import (
    Data,
    Events,
    Expression,
    Formula,
    Gaps,
    SurvivalResponse,
    Survivors,
    Table,
    Times,
    as_frame,
    by_subject,
    cells_of,
    competing_events,
    ends_of_follow_up,
    framed,
    gaps_between,
    nelson_aalen,
    outside_table,
    paths_in,
    refuse,
    refuse_ambiguous,
    refuse_episodes,
    refuse_exposures,
    subjects_of,
)
from ...numerics import HostValues
from ...results import Description, Presentation
from .. import COUNTS, Definition, Outcome, Params, Predictors, Scheme, Weights, true_values, with_columns
from ._arguments import CURE_FRACTION, CureArguments, check_cure_prior, declared_parameters
from ._background import Background
from ._event_times import EventLaw
from ._laws import LATENCIES, CureLaws
from ._likelihood import CureLikelihood
from ._observed import Context, context_of, followed_times, gaps_of, observed_times
from ._outside import with_outside
from ._sampling import CureSampling
from ._simulation import by_episode, response_columns, simulated_exits
from ._spline import Spline
from ._units import time_unit_of

_PAST_LAST_EVENT = 1.01
_PLATEAU_EDGE = -3  # of gamma's intercept: past nu = e^3, a COM-Poisson's N is all but fixed
_OTHER_CAUSES = (
    "if a censored value is a competing event, the cure fraction is as if that never came, and competing= or "
    "multistate gives the share who never have this one"
)


def _reaches_plateau(prior: posterior.Prior | None) -> bool:
    if not isinstance(prior, dist.Distribution):
        return False
    mean, sd = (np.ravel(row_time)[0] for row_time in posterior.prior_moments(prior))
    return not mean - 3 * sd >= _PLATEAU_EDGE


def _refuse_far_baseline(problem: posterior.Problem, laws: CureLaws) -> None:
    """The latency's law is that of a row with 0 in `hazard`. Few laws keep their family when the hazard is scaled."""
    keeps_family = laws.latency.law is LATENCIES["weibull"].law and context_of(problem).cure_time is None
    if keeps_family or "theta" not in problem.declared:
        return
    for name in problem.designs["theta"].far_from_zero():
        refuse_ambiguous(
            problem.table.rules,
            f"in hazard, the baseline would be that of {name} = 0, far from the data, and under this latency the fit "
            f"depends on that choice. Write center({name}).",
        )


def _refuse_beside_competing(given: CureArguments, response: SurvivalResponse) -> None:
    """Who would still be followed after a competing event is known only from plain right-censored rows."""
    if given.life_table is not None or given.background_hazard:
        raise ValueError(
            "competing= takes the other deaths from the data, so it takes no life table or background_hazard"
        )
    if response.entry or response.interval or given.id:
        raise ValueError(
            "competing= needs Surv(time, event), with no delayed entry, intervals or id. Fit each cause with the "
            "others as censoring, and join the fits with jaxcure.multistate."
        )


class CureDefinition(Definition):
    """A `CureModel` without data: its checked arguments, and the way from a table to its `Problem`.

    The `presenter` is passed in, as it needs predictions, and `predict/` imports this folder.
    """

    def __init__(
        self,
        formula: str,
        arguments: CureArguments,
        priors: posterior.GivenPriors | None,
        presenter: type[Presentation],
    ) -> None:
        self.presenter = presenter
        main, given = Formula(formula, "formula", True), arguments.checked()
        self.response, self.given = SurvivalResponse(main), given
        self.predictors = Predictors(formulas := given.formulas(main))
        if given.background_cumulative_hazard and not (given.background_hazard and self.response.interval):
            raise ValueError("background_cumulative_hazard goes with background_hazard and an Interval response")
        self.competing = Expression.of_text(given.competing) if given.competing else None
        if self.competing:
            _refuse_beside_competing(given, self.response)
        self.description = Description("CureModel", formula, given.options())
        law, latency = COUNTS[given.count], LATENCIES[given.latency]
        scalars = [name for name in latency.parameters if name != "sigma" or "omega" not in formulas]
        if isinstance(priors, Mapping) and CURE_FRACTION in priors:
            check_cure_prior(priors, given.count)
        scalars += [CURE_FRACTION] if law.allows_cure else []
        self.priors = self.predictors.checked_priors(priors, [*scalars, posterior.EXTERNAL_RATIO])
        if latency.clock == "gompertz" and law.allows_cure and (shape := self.priors.get("xi")) is not None:
            lowest = posterior.prior_bounds(shape)[0] if isinstance(shape, dist.Distribution) else shape
            if (lowest < 0).any():
                raise ValueError(
                    "a Gompertz's xi must be positive, as the count gives the cured share. Or use count='none'."
                )
        self.weights, self.hazard, self.cumulative_hazard = (
            None if getattr(given, name) is None else Expression.of_column(getattr(given, name), name)
            for name in ("weights", "background_hazard", "background_cumulative_hazard")
        )
        self.mortality = None if given.life_table is None else cells_of(given.life_table)
        dispersion = self.priors.get("gamma[Intercept]", self.priors.get("gamma"))
        self.likelihood = likelihood = CureLikelihood(
            CureLaws(given.count, given.latency, law.log_mu is not None and _reaches_plateau(dispersion)),
            shared_dispersion="gamma" not in formulas or formulas["gamma"].is_constant,
            interval=self.response.interval,
            entry=bool(self.response.entry),
            background=bool(self.hazard or self.mortality),
            groupings=self.predictors.groupings,
        )
        is_plain = not (
            self.weights or likelihood.background or likelihood.interval or likelihood.entry or self.competing
        )
        self.sampling = CureSampling(likelihood, is_plain and not (likelihood.groupings or self.predictors.smooths))

    def _table(self, data: Data, with_response: bool, dropna: bool = False, impute: bool = False) -> Table:
        """The columns that the model uses, checked and typed. Simulation needs them without the response."""
        response = self.response
        given = [name for part in (self.weights, self.hazard, response.entry) if part for name in part.columns]
        cumulative = self.cumulative_hazard.columns if self.cumulative_hazard else []
        open_ended = {*response.open_ended, *cumulative} - {*self.predictors.covariates, *given}
        strata, ids = self.mortality.strata if self.mortality else [], [self.given.id] if self.given.id else []
        if self.mortality and strata:
            self.mortality.require_strata(as_frame(data))
        uses = response.uses(self.competing)
        uses = uses._replace(factors=[*uses.factors, *strata, *ids], open_ended=open_ended, subjects=self.given.id)
        before = [*ids, *response.columns, *uses.events, *cumulative] if with_response else ids
        return self.predictors.table(
            data, before, given, uses, dropna, self.mortality.columns if self.mortality else (), impute
        )

    def _constant_columns(self, table: Table) -> set[str]:
        """The columns that may not change between a subject's episodes."""
        others = [name for part in (self.weights, self.mortality) if part for name in part.columns]
        return {*self.predictors.expanded(table.rest).constant, *others}

    def _background(self, table: Table, times: Times) -> HostValues:
        """The background hazard and its integral, where columns of the data give them."""
        found = {}
        if column := self.cumulative_hazard:
            values = found["cumulative_hazard"] = np.where(times.bracketed, column.numbers(table, False), 0)
            refuse(~(values >= 0), table.frame, f"{column.text!r} is missing or negative", "Mend those rows.", values)
        if self.hazard:
            found["hazard"] = self.hazard.non_negative(table)
        if self.hazard and not self.cumulative_hazard:
            what = "background_hazard at one time is not enough for the interval censoring"
            remedy = "Name a column of its integral over (left, right] as background_cumulative_hazard."
            refuse(times.bracketed & (found["hazard"] > 0), table.frame, what, remedy)
        return found

    def _context(self, table: Table, times: Times | None, outside: Table | None = None) -> Context:
        """What the model learns from the data before any fit: the unit of time, a spline's knots, and its cure time."""
        given = self.given
        unit = time_unit_of(self.response, table, given.time_unit, has_life_table=self.mortality is not None)
        context = Context(given.cure_time, None, self.mortality and Background(self.mortality, str(unit)), unit)
        laws = self.likelihood.laws
        if (defaults := laws.latency.spline) is None:
            return context
        seen = np.empty((2, 0)) if times is None else np.array([times.left, times.right])[:, np.isfinite(times.right)]
        last = max([*seen[1:].max(1, initial=0), *(given.knots or [])])
        if not last:
            raise ValueError("a spline's knots come from the event times. To simulate, or with no event, give knots=.")
        end = min(last, given.cure_time or np.inf)
        middles = seen.mean(0)
        if given.knots:
            spline = Spline(np.array(given.knots))
        else:
            spline = Spline.at_quantiles(middles[middles < end], end, defaults.shares)
        if given.cure_time is None and laws.count.allows_cure and defaults.ends_at_last_event:
            end = spline.knots[-1] if last < _PAST_LAST_EVENT * spline.knots[-1] else last
            end = max(end, Survivors.of(outside).last_event) if outside else end
            context = context._replace(cure_time=float(_PAST_LAST_EVENT * end))
        return context._replace(spline=spline)

    def _likelihood_for(self, times: Times | None, gaps: Gaps | None) -> CureLikelihood:
        """Episodes always have starts, but mostly every subject is followed from time 0, which takes less work."""
        if self.given.id and times and gaps and not times.entry.any() and not gaps.back.any():
            return replace(self.likelihood, entry=False)
        return self.likelihood

    def _outcome(self, table: Table, times: Times, gaps: Gaps, outside: Table | None) -> tuple[Outcome, Context]:
        """The likelihood's arrays of times, events, weights and background hazards, and the context that they need."""
        weights = Weights.of(self.weights, self.given.weight_kind, table) if self.weights else None
        weight = weights.values if weights else np.ones(len(times.left))
        counted = times.of_rows(weight > 0) if table.rules >= 3 else times
        context = self._context(table, counted, outside)._replace(gaps=gaps)
        at_exit = table._replace(frame=episodes.frame[episodes.is_last]) if (episodes := table.episodes) else table
        background = self._background(at_exit, times)
        if context.background:
            background = context.background.of_outcome(table, times, self.response.interval)
        informative = (times.left > times.entry) | times.bracketed  # a row that leaves as it enters has likelihood 1
        starts, stops, last_spell = gaps.earlier_spells(times)
        likelihood = self._likelihood_for(times, gaps)
        rows = likelihood.time_rows(last_spell, context) | likelihood.spell_rows(starts, stops, context)
        rows |= background | {"weight": np.where(informative, weight, 0)}
        observed = {"y": times.left, "right": times.right, "entry": times.entry, "weight": weight, **background}
        if len(gaps.left):
            observed["away"] = (gaps.back - gaps.left).sum(0)
        return Outcome(rows, observed, times=times, weights=weights), context

    def _with_competing(self, table: Table, outcome: Outcome, context: Context) -> tuple[Outcome, Context]:
        """Those who had a competing event stay at risk for as long as they would have been followed."""
        assert self.competing and outcome.times and outcome.events
        others = competing_events(self.competing, self.response.second, table, outcome.events.happened)
        covariates, weights = table.frame[self.predictors.expanded(table.rest).covariates], outcome.observed["weight"]
        ends, groups = ends_of_follow_up(outcome.times, others.happened, weights, covariates)
        rows = outcome.rows | self.likelihood.competing_rows(outcome.times, ends, context)
        rows["weight"] = np.where(ends.any(0), weights, 0)
        reading = f"{others.reading}; 1 - survival is the cumulative incidence"
        if groups > 1:
            reading += f"; censoring depends on the covariates, and is estimated in {groups} groups"
        observed = outcome.observed | {"competing": others.happened.astype(float)}
        events = Events(outcome.events.happened, reading)
        return outcome._replace(rows=rows, observed=observed, events=events), context._replace(ends=ends)

    def _problem(self, table: Table, outcome: Outcome, context: Context) -> posterior.Problem:
        """The problem, with the designs, the default priors, and the lines that say how the data were read."""

        def declare(_: HostValues, observed: HostValues) -> dict[str, posterior.Declared]:
            return declared_parameters(self.likelihood.laws, self.predictors.formulas, context, observed)

        likelihood = self._likelihood_for(outcome.times, context.gaps)
        problem = self.predictors.problem(table, outcome, likelihood, declare, self.priors)
        readings = [f"times are in {context.background.unit}, for the life table"] if context.background else []
        if context.spline:
            readings.append(f"the spline's knots are {', '.join(map(readable, context.spline.knots))}")
        if context.cure_time != self.given.cure_time:
            readings.append(f"the cure time is {readable(context.cure_time or 0, 4)}, just past the last event")
        if outcome.events and outcome.events.other_kinds > 1 and self.likelihood.laws.count.allows_cure:
            readings.append(_OTHER_CAUSES)
        if "away" in outcome.observed:
            away = np.count_nonzero(outcome.observed["away"])
            readings.append(f"{away:,} of the subjects have gaps between episodes, in which they are not at risk")
        rows, readings = context.with_change_areas(problem.rows), [*problem.readings, *readings]
        return replace(problem, rows=rows, context=context, readings=tuple(readings))

    def _outside_table(self, external: Data | Table | None, fitted: Table) -> Table | None:
        if external is None or isinstance(external, Table):
            return external
        if self.competing:
            raise ValueError("the counts do not tell the competing events apart, so they do not go with competing=")
        if self.hazard:
            raise ValueError("the counts need a life_table, as background_hazard is known only for the data's own rows")
        predictors, cells = self.predictors.expanded(fitted.rest), self.mortality
        columns = dict.fromkeys([*predictors.covariates, *(cells.columns if cells else ())])
        open_factors = {*predictors.groups_alone, *(set(cells.strata if cells else ()) - {*predictors.covariates})}
        return outside_table(external, fitted, list(columns), open_factors, self.response.first.counts_days(fitted))

    def problem(self, data: Data | Table, dropna: bool = False) -> posterior.Problem:
        return self.problem_with(data, None, dropna)

    def problem_with(
        self, data: Data | Table, external: Data | Table | None, dropna: bool = False
    ) -> posterior.Problem:
        """Check the columns, read the times, gather any episodes into subjects, and add any outside counts."""
        if isinstance(data, Table):
            table = data.by_row()
        else:
            data = framed(data)
            table = self._table(data, True, dropna)
        (times, events), gaps = self.response.read(table, self.competing), Gaps.none(len(table.frame))
        if name := self.given.id:
            table, times, gaps = subjects_of(table, name, self.response, times, self._constant_columns(table))
        elif not isinstance(data, Table):
            refuse_episodes(data, table, times, self.response.columns)
        with errors_in("external"):
            outside = self._outside_table(external, table)
        outcome, context = self._outcome(table, times, gaps, outside)
        outcome = outcome._replace(events=events)
        if self.competing:
            outcome, context = self._with_competing(table, outcome, context)
        problem = self._problem(table, outcome, context)
        with errors_in("external"):
            return with_outside(problem, outside) if outside else problem

    def incomplete_table(self, data: Data, dropna: bool) -> Table:
        table = self._table(data := framed(data), True, dropna, impute=True)
        if not self.given.id:
            refuse_episodes(data, table, self.response.read(table, self.competing)[0], self.response.columns)
        return table

    def outcome_terms(self, problem: posterior.Problem) -> tuple[np.ndarray, Collection[str]]:
        """For each kind of event: whether it came, and the Nelson-Aalen estimate (White and Royston 2009).

        Their product is there too, as long follow-up with no event means more in a cure model than a late event does.
        """
        (times, weights), terms = followed_times(problem), []
        exits = np.where(times.bracketed, (times.left + times.right) / 2, times.left)
        for happened in [np.isfinite(times.right), *([problem.observed["competing"] > 0] if self.competing else [])]:
            cumulative = nelson_aalen(Times(times.entry, exits, np.where(happened, exits, np.inf)), weights)
            terms += [happened, cumulative, happened * cumulative]
        terms += [times.entry, np.isfinite(times.right) * problem.observed.get("hazard", 0)]
        others = [name for part in (self.competing, self.cumulative_hazard) if part for name in part.columns]
        return np.column_stack(terms), [*self.response.columns, *others, self.given.id or ""]

    def check(self, problem: posterior.Problem) -> None:
        """Refuse data with no event, or with one after the cure time, and formulas that may mean two things."""
        times, weights = observed_times(problem)
        if not (np.isfinite(times.right) & (weights > 0)).any():
            raise ValueError(
                f"{self.response.second.text!r} marks no events, so there is nothing to fit. Check its coding."
            )
        if (cure_time := context_of(problem).cure_time) is not None:
            is_event = np.isfinite(times.right) & (problem.rows.get("hazard", 0) == 0)
            late = (times.left >= cure_time) & (weights > 0) & (is_event | (not self.likelihood.laws.count.allows_cure))
            what = f"cure_time={cure_time:g} rules out the time"
            refuse(
                late,
                problem.table.frame,
                what,
                "Raise it past the last event, or give a background hazard.",
                times.left,
            )
        for formula in self.predictors.formulas.values():
            refuse_exposures(formula, problem.table, has_log_link=self.given.count != "bernoulli")
        _refuse_far_baseline(problem, self.likelihood.laws)
        super().check(problem)

    def blank(self, covariates: Data) -> posterior.Problem:
        table = self._table(covariates, False)
        context = self._context(table, None)
        if self.given.id:
            if (episodes := paths_in(as_frame(covariates), self.given.id, self.response)) is None:
                raise ValueError(f"{self.given.id!r} repeats a subject. For episodes, write Surv(start, stop, event).")
            table = table._replace(frame=table.frame.iloc[episodes.indices])
            if self.response.entry:
                context = context._replace(gaps=gaps_between(episodes, self.response.entry.non_negative(table)))
            constant = {*self._constant_columns(table), *(self.hazard.columns if self.hazard else ())}
            table = by_subject(table, episodes, constant)
        return self._problem(table, Outcome({}, {}), context)

    def meaning(self, name: str, is_intercept: bool) -> str | None:
        laws, latency = self.likelihood.laws, self.given.latency.replace("exponential", "weibull")
        meanings = {
            "beta": laws.count.scale,
            "gamma": f"the log dispersion of a {'negative binomial' if laws.count.log_mu is None else 'COM-Poisson'}",
            "theta": "the latency's log hazard ratio",
            **dict.fromkeys(["sigma", "omega"], f"the spread of a {latency} latency"),
            **dict.fromkeys(["xi", "steps"], f"the shape of a {latency} latency"),
        }
        if is_intercept:
            meanings["alpha"] = f"the location of a {latency} latency"
        else:
            meanings["alpha"] = "a log time ratio" if laws.latency.clock == "log" else "minus a log hazard ratio"
        if name in ("alpha", "sigma", "omega", "xi", "steps", "theta") and self.given.count in ("bernoulli", "none"):
            meanings[name] += ", of the uncured"  # with more causes than one, a latency is that of each
        return (
            f"{meanings[name]}, in a cumulative incidence"
            if self.competing and name in meanings
            else meanings.get(name)
        )

    def check_calibration(self, scheme: Scheme) -> None:
        if scheme.analysis_events is not None and scheme.analysis_date is None:
            raise ValueError("calibration needs an analysis_date, as the number of events may never be reached")
        if not scheme.is_given:
            raise ValueError("calibration needs censoring: the default end of follow-up depends on the parameters")

    def simulate(
        self, params: Params, covariates: Data, rng: np.random.Generator, scheme: Scheme, blank: posterior.Problem
    ) -> pd.DataFrame:
        """The covariates with a response: draw each subject's exit, and write it in the formula's own columns."""
        if self.competing:
            raise ValueError(
                "a cumulative incidence does not say when the competing events come, so it cannot simulate"
            )
        response = self.response
        values = {name: value[None] for name, value in true_values(blank, params, rng).items()}
        entry = response.entry.non_negative(blank.table) if response.entry else np.zeros(blank.count)
        hazard = self.hazard.non_negative(blank.table) if self.hazard else np.zeros(blank.count)
        background = context_of(blank).background

        def other_deaths(rows: np.ndarray) -> np.ndarray:
            if background:
                return background.draw_times(blank.table, entry, rows, rng)
            with np.errstate(divide="ignore"):
                return entry[rows] + rng.standard_exponential(len(rows)) / hazard[rows]

        others = other_deaths if self.likelihood.background else None
        time, event = simulated_exits(response, EventLaw.of(blank, values), entry, gaps_of(blank), others, rng, scheme)
        is_kept, subject = time >= 0, np.arange(blank.count)
        if episodes := blank.table.episodes:
            start = response.entry.non_negative(blank.table.by_row()) if response.entry else entry
            time, event, is_kept, subject = by_episode(episodes, start, time, event)
        columns = response_columns(response, time, event, scheme)
        if self.cumulative_hazard:
            left, right = columns.values()
            columns[self.cumulative_hazard.text] = hazard[subject] * np.where(np.isfinite(right), right - left, 0)
        return with_columns(covariates, columns)[is_kept]
