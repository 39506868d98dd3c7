"""The TOML file of `jaxcure decide`: strategies over saved states, with their costs. It can name no code to run."""

import math
import re
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from .._arguments import errors_in, one_of, suggest
from .._plain import Json, Plain
from ..api import CostEffectiveness, States, Strategy, cost_effectiveness, load, members_of
from ..data import Expression, Table
from ..predict import Waning
from . import _inputs, _study_file

_OPTIONS = ("horizon", "discount", "time_unit", "cycle", "effects", "all_cause", "seed")
_BY_STATE = ("costs", "entry_costs", "utilities")


def _table(what: str, spec: Json, keys: tuple[str, ...] = (), needed: tuple[str, ...] = ()) -> Plain:
    if not isinstance(spec, dict):
        raise ValueError(f"{what} must be a table, not {spec!r}")
    for key in spec if keys else ():
        one_of(f"the key of {what}", key, keys)
    for key in (key for key in needed if key not in spec):
        raise ValueError(f"{what} needs the key {key}")
    return spec


def _in_years(text: str) -> Callable[[np.ndarray], np.ndarray]:
    """Arithmetic in `years`, with the operators and functions of a formula."""
    expression = Expression.of_text(text)
    for name in set(expression.columns) - {"years"}:
        raise ValueError(
            f"{text!r} may use only years, not {name!r}. For a sum, write a list. For an unknown that stops, write "
            "such as { value = 'drug', until_year = 2 }."
        )

    def function(years: np.ndarray) -> np.ndarray:
        return expression.numbers(Table(pd.DataFrame({"years": np.ravel(years)})), False).reshape(np.shape(years))

    function.__name__ = text
    return function


class _AmountReader:
    """Turns the file's values into those of `Strategy`. Each name among the `unknowns` is one distribution object."""

    def __init__(self, unknowns: Plain) -> None:
        self._unknowns, self._seen = _study_file.distributions(unknowns), set[str]()

    def _of_text(self, name: str, text: str) -> Json:
        if text in self._unknowns:
            return self._unknowns[text]
        if re.search(r"\byears\b", text):
            return _in_years(text)
        if text.isidentifier():
            hint = suggest(text, self._unknowns) if self._unknowns else ""
            raise ValueError(f"{name} is {text!r}, which is not among the [unknowns]. {hint}")
        found, spelling = _inputs.distribution(name, text), "".join(text.split())
        if isinstance(found, Distribution) and spelling in self._seen:
            raise ValueError(
                f"{text} stands twice, so it may be one unknown or two. Under [unknowns], give it one name or two, and "
                "use those."
            )
        self._seen.add(spelling)
        return found

    def _for_some_years(self, name: str, spec: Plain) -> Callable[[float], Json]:
        _table(name, spec, ("value", "from_year", "until_year"), ("value",))
        value, start, end = self.amount(name, spec["value"]), spec.get("from_year", 0), spec.get("until_year", math.inf)
        if not all(isinstance(year, int | float) for year in (start, end)) or not 0 <= start < end:
            raise ValueError(f"{name} needs numbers with 0 <= from_year < until_year, not {start!r} and {end!r}")
        if not isinstance(value, int | float | Distribution):
            raise ValueError(f"the value of {name} must be one number or one distribution, not {spec['value']!r}")

        def function(years: float) -> Json:
            return value if start <= years < end else 0

        function.__name__ = f"{spec['value']} from year {start}" + (f" until year {end}" if end < math.inf else "")
        return function

    def amount(self, name: str, spec: Json) -> Json:
        if isinstance(spec, list):
            return [self.amount(name, own) for own in spec]
        if isinstance(spec, dict):
            return self._for_some_years(name, spec)
        return self._of_text(name, spec.strip()) if isinstance(spec, str) else spec

    def by_state(self, key: str, spec: Json) -> Plain:
        return {state: self.amount(f"{key}.{state}", own) for state, own in _table(key, spec).items()}


class CostsFile:
    """The files that it names lie relative to its own folder."""

    def __init__(self, path: Path) -> None:
        tables = ("unknowns", "utilities", "strategies", "discount", "newdata")
        self._path, self._spec = path, _study_file.read(path, (*_OPTIONS, "newdata", "thresholds"), tables)
        _table(str(path), self._spec, needed=("horizon", "strategies"))
        self.thresholds = self._spec.get("thresholds")
        keys = ("states", "at", "upfront", "waning", *_BY_STATE)
        self._strategies = {
            name: _table(f"strategies.{name} in {path}", own, keys, ("states",))
            for name, own in self._spec["strategies"].items()
        }

    def _beside(self, name: Json) -> str:
        return str(self._path.parent / Path(str(name)).expanduser())

    @property
    def inputs(self) -> list[str]:
        named = [own["states"] for own in self._strategies.values()] + [self._spec.get("newdata")]
        return [self._beside(name) for name in named if isinstance(name, str)]

    def _strategy(self, spec: Plain, states: object, reader: _AmountReader) -> Strategy:
        if not isinstance(states, States):
            raise ValueError(f"{spec['states']} holds no states. Make them with jaxcure multistate or partitioned.")
        options = {key: reader.by_state(key, spec[key]) for key in _BY_STATE if key in spec}
        keys = ("reference", "start", "end")
        return Strategy(
            states.at(**_table("at", spec["at"])) if "at" in spec else states,
            upfront=reader.amount("upfront", spec.get("upfront", 0)),
            waning=Waning(**_table("waning", spec["waning"], keys, keys)) if "waning" in spec else None,
            **options,
        )

    def decided(self, arguments: Namespace) -> CostEffectiveness:
        spec, loaded, strategies = self._spec, cache(load), {}
        with errors_in(str(self._path)):
            reader = _AmountReader(spec.get("unknowns", {}))
            utilities = reader.by_state("utilities", spec.get("utilities", {}))
        for name, own in self._strategies.items():
            with errors_in(f"strategies.{name} of {self._path}"):
                strategies[name] = self._strategy(own, loaded(self._beside(own["states"])), reader)
        if isinstance(newdata := spec.get("newdata"), str):
            fits = [
                fit for own in strategies.values() for curve in own.states.fits.values() for fit in members_of(curve)
            ]
            source = path if Path(path := self._beside(newdata)).exists() else newdata  # or a bundled data set
            newdata = _inputs.table(source, arguments, _inputs.fitted_factors(fits))
        options = {name: spec[name] for name in _OPTIONS if name in spec}
        return cost_effectiveness(strategies, utilities, newdata=newdata, progress=not arguments.quiet, **options)
