"""How a study's replicates are made: their covariates, their true parameters and their data."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.typing import ArrayLike

from .._arguments import MOST_REPLICATES, one_of, require_within, suggest, whole
from .._plain import Json
from ..data import Data, as_frame, by_rules, refuse_ambiguous
from ..effects import with_drawn_effects
from ..models import Defined, Scheme, at_values, definition_of, fit_of
from ..numerics import HostValues
from ..posterior import GivenPriors, Problem, drawn_from, parameter_of
from ..results import Record
from ..runtime import random_stream
from ._execution import users_part

Covariates: TypeAlias = Data | Callable[[np.random.Generator], Data]
Simulate: TypeAlias = Callable[..., Data]  # from the truth, the covariates and a NumPy generator
FOR_RESPONSE, _FOR_COVARIATES, FOR_TRUTH = 1, 2, 10  # the purposes of a replicate's random streams
Estimand: TypeAlias = str | Callable[..., ArrayLike]  # a label such as beta[x], or a function from a fit to draws
_FEWEST_ALIKE = 3  # two small data sets may agree by chance
_KEYS = ("generator", "covariates", "truth", "true_values", *Scheme._fields)
_FOR_EFFECTS = 3


def covariates_of(covariates: Covariates, seed: int, index: int) -> Data:
    return covariates(random_stream(seed, index, _FOR_COVARIATES)) if callable(covariates) else covariates


def truths_of(
    truth: GivenPriors, blank: Problem, seed: int, others: Sequence[HostValues], first: int = 0
) -> list[HostValues]:
    """Each replicate's parameters: numbers as they are, a draw of each distribution, and its entry of `others`.

    The replicates are numbered from `first`.
    """
    drawn = {}
    for purpose, (name, law) in enumerate(sorted(truth.items()), FOR_TRUTH):
        if isinstance(law, dist.Distribution):
            if (own := name if name in blank.labels else parameter_of(name)) not in blank.labels:
                raise ValueError(f"truth names {name!r}, which is not a parameter. {suggest(name, blank.labels)}")
            seeds = np.array([random_stream(seed, first + i, purpose).integers(2**31) for i in range(len(others))])
            drawn[name] = drawn_from(law, blank.shape(own), seeds)
    try:
        return [
            blank.parameters({**truth, **own, **{k: v[i] for k, v in drawn.items()}}, blank.incidental)
            for i, own in enumerate(others)
        ]
    except ValueError as error:
        raise ValueError(str(error).replace("params", "truth")) from None


def replicate_count(replicates: int, copies: int = 1) -> int:
    count = whole("replicates", replicates, 1)
    require_within(count * copies, MOST_REPLICATES, f"the study has {count * copies:,} replicates", "Ask for fewer.")
    return count


def refuse_identical(fingerprints: Sequence[str], rules: int, where: str = "") -> None:
    if len(fingerprints) >= _FEWEST_ALIKE and len(set(fingerprints)) == 1:
        refuse_ambiguous(
            rules,
            f"all {len(fingerprints)} replicates{where} have identical data, so they are one replicate. A simulator "
            "must take all its random numbers from the generator that it is given.",
        )


def unchecked_draws(estimand: Estimand, record: Record, fit: object) -> np.ndarray:
    """The estimand's draws as a vector. A user's function is given the `fit` that holds the record."""
    with users_part("the estimand"):
        if isinstance(estimand, str):
            labels = record.problem.elements(record.values)
            place = labels.index(one_of("estimand", estimand, labels))
            return np.hstack([values.reshape(record.draw_count, -1) for values in record.values.values()])[:, place]
        if isinstance(result := estimand(fit), pd.DataFrame):
            raise TypeError("it returned a table. Ask the prediction for draws=True.")
        return np.asarray(result, float).ravel()


def draws_of(estimand: Estimand, record: Record, fit: object) -> np.ndarray:
    draws = unchecked_draws(estimand, record, fit)
    if len(draws) != record.draw_count:
        raise ValueError(
            f"the estimand must give one number for each of {record.draw_count} draws, but gave {len(draws)}"
        )
    if np.isnan(draws).any():
        raise ValueError("the estimand is NaN in some draws")
    return draws


def named_seed(seed: int, *names: str) -> int:
    """A seed that only these names decide, so that adding to a study changes nothing that it has."""
    return int(hashlib.sha256(json.dumps([seed, *names]).encode()).hexdigest()[:24], 16)


class Sample(NamedTuple):
    """One replicate's data, and the generator's parameters behind them."""

    data: Data
    covariates: Data
    params: HostValues
    blank: Problem | None  # if the generator is a model

    @property
    def rows(self) -> int:
        if self.blank:
            return self.blank.count
        return (
            np.shape(next(iter(self.data.values())))[0] if isinstance(self.data, Mapping) else len(as_frame(self.data))
        )

    def fingerprint(self) -> str:
        columns = self.data if isinstance(self.data, Mapping) else as_frame(self.data)
        hashes = [pd.util.hash_array(np.ravel(np.asarray(column))).tobytes() for _, column in columns.items()]
        return hashlib.sha256(b"".join(hashes)).hexdigest()[:16]


@dataclass(frozen=True)
class Scenario:
    """`generator` is a model, or a function like the `simulate` of `coverage`."""

    generator: Defined | Simulate
    covariates: Covariates
    truth: GivenPriors
    true_values: Mapping[str, float]
    scheme: Scheme
    seed: int
    rules: int  # the saved format by whose rules formulas are read

    @classmethod
    def of(cls, name: str, given: Mapping[str, Json], seed: int, rules: int) -> "Scenario":
        if not isinstance(given, Mapping) or not {"generator", "covariates"} <= set(given):
            raise ValueError(f"scenario {name!r} must be a dict with a generator, covariates and the truth")
        for key in given:
            one_of(f"in scenario {name!r}, key", key, _KEYS)
        scheme, generator = Scheme(**{key: given[key] for key in Scheme._fields if key in given}), given["generator"]
        if not isinstance(generator, Defined):
            if not callable(generator):
                raise ValueError(f"the generator of scenario {name!r} must be a model or a function")
            scheme.refuse_if_given()
        truth, true_values = given.get("truth") or {}, given.get("true_values", {})
        return cls(generator, given["covariates"], truth, true_values, scheme, named_seed(seed, name), rules)

    def sample(self, index: int) -> Sample:
        with users_part("the simulation"):
            covariates = copy.copy(covariates_of(self.covariates, self.seed, index))
            rng = random_stream(self.seed, index, FOR_RESPONSE)
            if not isinstance(self.generator, Defined):
                return Sample(self.generator(dict(self.truth), covariates, rng), covariates, {}, None)
            blank = (definition := definition_of(self.generator)).blank(by_rules(covariates, self.rules))
            params = truths_of(self.truth, blank, self.seed, [{}], first=index)[0]
            params = with_drawn_effects(blank, params, random_stream(self.seed, index, _FOR_EFFECTS))
            return Sample(definition.simulate(params, covariates, rng, self.scheme, blank), covariates, params, blank)

    def truths(self, sample: Sample, estimands: Mapping[str, Estimand]) -> dict[str, float | str]:
        """Each estimand's value at the generator's parameters, or why it has none."""

        @cache
        def exact() -> tuple[Record, object]:
            if not isinstance(self.generator, Defined) or sample.blank is None:
                raise ValueError("the generator is no model")
            params = sample.params | definition_of(self.generator).derived(sample.params, sample.covariates)
            # A trial's analysis may come before some centres have recruited.
            present = (
                definition_of(self.generator).problem(sample.data).group_effects if sample.blank.group_effects else {}
            )
            for name, effects in present.items():
                params[name] = params[name][pd.Index(sample.blank.effects[name].levels).get_indexer(effects.levels)]
            record = at_values(definition_of(self.generator), params, by_rules(sample.data, self.rules))
            return record, fit_of(self.generator, record)

        def truth(name: str) -> float | str:
            try:
                return float(
                    self.true_values[name] if name in self.true_values else draws_of(estimands[name], *exact())[0]
                )
            except ValueError as error:
                return str(error)

        return {name: truth(name) for name in estimands}
