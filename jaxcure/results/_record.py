"""What a fit is made of. Criteria, plots and saved files are functions of these records."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._plain import Json, Plain
from .._version import __version__
from ..data import Data, LifeTable, decode_life_table, encode_life_table
from ..diagnostics import SUPERCHAINS, superchain_of, to_dataset
from ..fitting import UNADJUSTED, unadjusted_draws
from ..numerics import HostValues
from ..posterior import Job, Prior, Problem, Shaped, encode_prior, priors_in_use
from ..runtime import Draws, Run
from ._adjustments import Adjustments

if TYPE_CHECKING:
    from xarray import Dataset


class Description(NamedTuple):
    """What builds a model again: its class's name, and its arguments but for the priors."""

    kind: str
    formula: str
    options: Mapping[str, Json]

    @property
    def given_options(self) -> Plain:
        return {name: value for name, value in self.options.items() if value not in (None, "~ 1")}

    def __str__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.given_options.items())
        return f"{self.kind}({self.formula!r}{options})"

    def plain(self, priors: Mapping[str, Prior]) -> Plain:
        encoded = {name: encode_prior(prior) for name, prior in priors.items()}
        options = {k: encode_life_table(v) if isinstance(v, LifeTable) else v for k, v in self.options.items()}
        return {"class": self.kind, "formula": self.formula, "options": options, "priors": encoded}

    @classmethod
    def of_plain(cls, model: Plain) -> "Description":
        options = {k: decode_life_table(v) if k == "life_table" else v for k, v in model["options"].items()}
        return cls(model["class"], model["formula"], options)


class Maximum(NamedTuple):
    """A likelihood's top. If it is not `attained`, it is at infinity or on an edge, and this is the best found."""

    log_likelihood: float
    parameters: float  # under sampling weights, their effective number (Lumley and Scott 2015)
    observations: float
    attained: bool

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        if not self.observations:  # the likelihood is all in NumPyro's factors
            return math.nan
        return math.log(self.observations) * self.parameters - 2 * self.log_likelihood


class Stored(NamedTuple):
    """What a loaded fit takes from its file, rather than work it out again with today's code."""

    priors: dict[str, Prior]
    notes: list[str]
    versions: dict[str, str]
    log_likelihood_at_mean: float | None = None  # for DIC, if the file cannot bring the likelihood
    maximum: Maximum | None = None  # and for AIC and BIC


@dataclass(frozen=True)
class Record:
    """All that a fit is: a model, its data, what was asked of the sampler, and what the sampler gave."""

    description: Description
    problem: Problem
    job: Job
    run: Run
    stored: Stored | None = None
    # What was asked for later, by its ArviZ group: the log-likelihood, replicates, draws from the prior.
    extras: dict[str, Draws] = field(default_factory=dict)
    source: Data | None = None  # the data as they were given, whose other columns plots may use. It is never saved.
    peers: Mapping[str, pd.Series] = field(default_factory=dict)  # in an average, the covariates of all its fits
    adjustments: Adjustments = field(default_factory=Adjustments)  # of its curve, with a ratio for each of its draws
    # A pooled record has the fit of each completed data set. Its own problem is that of the first, so whatever reads
    # the fitted rows goes through `Mixture.of`, or takes `one_data_set`.
    parts: tuple["Record", ...] = ()
    imputation: int = 0  # a part's place among them

    @property
    def one_data_set(self) -> "Record":
        """Itself; or if it is pooled, the fit of the first completed data set."""
        return self.parts[0] if self.parts else self

    @property
    def draw_count(self) -> int:
        return self.job.settings.chains * self.job.settings.draws

    @property
    def draw_shape(self) -> tuple[int, int]:
        return self.job.settings.chains, self.job.settings.draws

    @cached_property
    def fitted_frame(self) -> pd.DataFrame:
        """The rows as they were given, with any further columns that an adjustment's life table reads."""
        frame, other_causes = self.problem.table.by_row().frame, self.adjustments.other_causes
        further = other_causes.columns.items() if other_causes and other_causes.columns is not None else ()
        return frame.assign(**{str(name): column.array for name, column in further if name not in frame})

    @cached_property
    def draws(self) -> Draws:
        return {name: values for name, values in self.run.draws.items() if name in self.problem.declared}

    @cached_property
    def values(self) -> HostValues:
        """Every parameter, fixed ones too, with all draws on the first axis."""
        count = self.draw_count
        fixed = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in self.problem.fixed().items()}
        return fixed | {
            name: a.reshape(count, *a.shape[2:]).astype(float, copy=False) for name, a in self.draws.items()
        }

    @property
    def variance_ratios(self) -> list[float]:
        """Under sampling weights, how far the draws' variance was stretched in each direction."""
        return self.run.report.get("variance_ratios", [])

    @cached_property
    def unadjusted_values(self) -> HostValues:
        """The `values` before that stretch. Only these follow the likelihood, so criteria are made from them."""
        return self.with_draws(unadjusted_draws(self.run)).values if self.variance_ratios else self.values

    @cached_property
    def diagnosed(self) -> Run:
        return self.run._replace(draws=self.draws).diagnosed()

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return self.stored.priors if self.stored else priors_in_use(self.problem)

    @cached_property
    def versions(self) -> dict[str, str]:
        if self.stored:
            return self.stored.versions
        others = ("jax", "numpyro", "numpy", "pandas", "formulaic", "arviz")
        return {"jaxcure": __version__} | {name: metadata.version(name) for name in others}

    def seed_of(self, seed: int) -> int:
        """A prediction's seed for these draws. A pooled fit's parts must not repeat each other's random numbers."""
        return seed + (self.imputation << 32) if self.imputation else seed

    def with_draws(self, draws: Draws) -> "Record":
        chains, count = next(iter(draws.values())).shape[:2]
        job = replace(self.job, settings=replace(self.job.settings, chains=chains, draws=count))
        return replace(self, job=job, run=Run(draws, {}, {"sampler": "none"}), extras={}, parts=())

    def by_superchain(self) -> "Record":
        """The record with each superchain's chains end to end, as many of each as the smallest has."""
        groups = superchain_of(self.job.settings.chains)
        members = np.searchsorted(groups, np.arange(SUPERCHAINS))[:, None] + np.arange(np.bincount(groups).min())
        return self.with_draws({k: a[members].reshape(SUPERCHAINS, -1, *a.shape[2:]) for k, a in self.draws.items()})

    def thinned(self, count: int) -> "Record":
        """The record with this many evenly spaced draws, in one chain."""
        return self.at(((np.arange(count) + 0.5) * self.draw_count / count).astype(int))

    def at(self, indices: np.ndarray) -> "Record":
        """The record with the draws at these indices, in one chain."""
        record = self.with_draws({name: self.values[name][None, indices] for name in self.draws})
        record = replace(record, adjustments=self.adjustments.at(indices))
        if not self.variance_ratios:
            return record
        stats = {UNADJUSTED + name: self.unadjusted_values[name][None, indices] for name in self.draws}
        report = record.run.report | {"variance_ratios": self.variance_ratios}
        return replace(record, run=record.run._replace(stats=stats, report=report))

    @cached_property
    def problems(self) -> list[str]:
        """A pooled record has converged if each part has."""
        if failed := [part for part in self.parts if part.problems]:
            count = f"{len(failed)} of the {len(self.parts)} completed data sets failed"
            return [f"{count}, first number {failed[0].imputation + 1}.", *failed[0].problems]
        if self.parts:
            return []
        return self.diagnosed.problems(self.problem.elements(self.draws))

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """(draw, ...) as (chain, draw, ...)."""
        return values.reshape(*self.draw_shape, *values.shape[1:])

    def dataset(self, arrays: HostValues, leading: Sequence[str] = ("chain", "draw")) -> "Dataset":
        problem = self.problem
        axes: dict[str, Mapping[str, Sequence[str | int]]] = {}
        for name, values in arrays.items():
            if name in problem.axes:
                is_numbered = isinstance(problem.declared[name], Shaped)
                axes[name] = {
                    k: range(len(labels)) if is_numbered else labels for k, labels in problem.axes[name].items()
                }
            elif values.shape[len(leading) :] == (problem.count,):
                axes[name] = {"row": range(problem.count)}
        return to_dataset(arrays, axes, leading)

    def groups(self) -> dict[str, "Dataset"]:
        return {
            "posterior": self.dataset(self.run.draws),
            "sample_stats": to_dataset(self.run.stats),
            "observed_data": self.dataset(self.problem.observed, ()),
            **{name: self._extra_group(name) for name in self.extras},
        }

    def _extra_group(self, name: str) -> "Dataset":
        """The log prior is summed over each parameter's elements, so it has none of their axes."""
        return to_dataset(self.extras[name]) if name == "log_prior" else self.dataset(self.extras[name])
