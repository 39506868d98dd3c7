"""Cure models for each count and latency, fitted to one data set."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from .._arguments import Ambiguous, listed, suggest
from .._pickles import Recipe, recipe
from .._plain import Json, Plain
from .._warnings import DataWarning, warn
from ..data import Data
from ..models.cure import CureLaws, grid_laws, suited
from ._cure import CureFit, CureModel
from ._fit import Fit

Item = TypeVar("Item")


def _keywords(function: object) -> list[str]:
    arguments = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    return [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]


_OF_MODEL, _OF_FIT = _keywords(CureModel), _keywords(CureModel.fit)


class Grid(Mapping[str, CureFit]):
    """The fits, by names such as "poisson spline". A model that could not be fitted has its reason in `errors`."""

    def __init__(self, fits: dict[str, CureFit], errors: dict[str, str]) -> None:
        self._fits, self.errors = fits, errors

    def __reduce__(self) -> Recipe:
        return recipe("grid", fits=self._fits, errors=self.errors)

    def __getitem__(self, name: str) -> CureFit:
        if name in self.errors:
            raise KeyError(f"{name!r} could not be fitted: {self.errors[name]}")
        if name not in self._fits:
            raise KeyError(f"there is no model {name!r}. {suggest(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        states = {name: "converged" if fit.converged else "NOT CONVERGED" for name, fit in self.items()}
        states |= {name: f"{states[name]}, with notes" for name, fit in self.items() if fit.notes}
        states |= {name: f"could not be fitted: {error}" for name, error in self.errors.items()}
        return "\n".join(f"{name:<{max(map(len, states))}}  {state}" for name, state in states.items())


def names_by_item(items: Mapping[str, Iterable[Item]]) -> dict[Item, list[str]]:
    """From each model's notes, say, to the models that have each note."""
    found: dict[Item, list[str]] = {}
    for name, own in items.items():
        for item in dict.fromkeys(own):
            found.setdefault(item, []).append(name)
    return found


def _fit(formula: str, data: Data, laws: CureLaws, grid: Sequence[CureLaws], options: Plain) -> CureFit:
    formula, own = suited(formula, options, laws, grid)
    if own.get("checkpoint") is not None:
        path = Path(own["checkpoint"])
        own["checkpoint"] = path.with_stem(f"{path.stem}-{laws.count_name}-{laws.latency_name}")
    model = CureModel(formula, laws.count_name, laws.latency_name, **{k: own[k] for k in _OF_MODEL if k in own})
    return model.fit(data, **{k: own[k] for k in _OF_FIT if k in own})


def fitted_grid(formula: str, data: Data, grid: Sequence[CureLaws], options: Plain) -> Grid:
    """Each warning is given once, with the models that it is for unless those are all. Notes of only some are not."""
    fits, errors, heard = {}, {}, {}
    for laws in grid:
        with warnings.catch_warnings(record=True, action="always") as seen:
            try:
                fits[laws.name] = _fit(formula, data, laws, grid, options)
            except Ambiguous:  # it is the user's to settle, and no reason to average fewer models
                raise
            except ValueError as error:
                errors[laws.name] = str(error)
        heard[laws.name] = [(str(warning.message), warning.category) for warning in seen or ()]
    if not fits:
        raise ValueError(next(iter(errors.values())))
    for (text, category), names in names_by_item(heard).items():
        if set(names) >= set(fits):
            warn(text, category)
        elif not any(text in fit.notes for fit in fits.values()):
            warn(f"{listed(names, 6)}: {text}", category)
    for name, reason in errors.items():
        warn(f"{name} could not be fitted, and is left out: {reason}", DataWarning)
    return Grid(fits, errors)


def own_notes(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Each note that only some of the fits have, with their names."""
    names = names_by_item({name: fit.notes for name, fit in fits.items()})
    return {note: own for note, own in names.items() if len(own) < len(fits)}


def fit_grid(
    formula: str,
    data: Data,
    count: str | Sequence[str] | None = None,
    latency: str | Sequence[str] | None = None,
    **options: Json,
) -> Grid:
    """Fit a cure model for each count with each latency. The result maps names to fits, for `compare` and `average`.

    With neither list, the models are five with different tails: "compoisson loggev", and "bernoulli" with "weibull",
    "lognormal", "spline" and "open_spline". Counts alone get those latencies, and latencies alone "bernoulli".

    `options` are those of `CureModel` and of `fit`. One for a part that only some of the models have, such as
    `dispersion` or a prior on `sigma`, goes to those. A model that fails is in `errors`, and the others stand.

    >>> fits = jc.fit_grid("Surv(years, event) ~ ulcer", melanoma, ["bernoulli", "poisson"], "weibull", progress=False)
    >>> list(fits), fits.errors
    (['bernoulli weibull', 'poisson weibull'], {})
    """
    for name in options.keys() - {*_OF_MODEL, *_OF_FIT}:
        known = ["count", "latency", *_OF_MODEL, *_OF_FIT]
        raise ValueError(f"there is no option {name!r}. {suggest(name, known)}")
    fits = fitted_grid(formula, data, grid_laws(count, latency), options)
    if noted := list(dict.fromkeys(name for names in own_notes(fits).values() for name in names)):
        warn(
            f"Before you rely on one fit alone, read its notes. These have some: {listed(noted, 12)}. For an interval "
            "that holds the doubt about the tail, use jaxcure.average(fits).",
            DataWarning,
        )
    return fits
