"""Opening what was saved."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from .._machine import PathLike
from ..decisions import read_decision
from ..models import definition_of, fit_of, restored
from ..models.own import WithoutCode
from ..posterior import Mode
from ..results import SavedAverage, SavedCurve, SavedFit, SavedStates, read_netcdf, read_saved
from ..runtime import KernelCheck, archive_in
from ._comparison import Average
from ._cost_effectiveness import CostEffectiveness
from ._coverage import Study
from ._cure import CureModel
from ._curve import Adjustable, AdjustedCurve, parts_of_curve
from ._experiment_result import Experiment
from ._fit import Fit
from ._glm import GLM, PredictiveCheck
from ._grid import Grid
from ._model import BaseModel, rebuilt
from ._own import own_model
from ._states import States

_MODELS: dict[str, Callable[..., BaseModel]] = {"CureModel": CureModel, "GLM": GLM}
# A Study, an Average, a Curve, States, a decision, or a Fit of the saved model's kind, which no type can foresee.
Loaded: TypeAlias = Any


def _fit(saved: SavedFit) -> Fit:
    kind, formula, options = saved.description
    if saved.outline:
        model: BaseModel = own_model(WithoutCode(saved.description, saved.priors))
    else:
        model = rebuilt(_MODELS[kind], formula, options, saved.priors)
    return fit_of(model, restored(definition_of(model), saved))


def _fit_or_average(saved: SavedFit | SavedAverage) -> Fit | Average:
    if isinstance(saved, SavedFit):
        return _fit(saved)
    return Average({name: _fit(own) for name, own in saved.fits.items()}, np.array(saved.weights), saved.method)


def _any_curve(saved: SavedFit | SavedAverage | SavedCurve) -> Fit | Average | AdjustedCurve:
    if not isinstance(saved, SavedCurve):
        return _fit_or_average(saved)
    if not isinstance(fit := _fit_or_average(saved.fit), Adjustable):
        raise ValueError("its curve is of no cure model")
    return AdjustedCurve(parts_of_curve(fit)[0], saved.adjustments)


def _of_netcdf(file: BinaryIO, name: object) -> Fit | Average | AdjustedCurve | States | CostEffectiveness:
    try:
        header, groups = read_netcdf(file)
        if "decision" in header:
            return CostEffectiveness(read_decision((header, groups)))
        if isinstance(saved := read_saved(header, groups), SavedStates):
            return States({transition: _any_curve(own) for transition, own in saved.fits.items()}, saved.clock)
        return _any_curve(saved)
    except KeyError as error:
        raise ValueError(f"cannot load {name}: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot load {name}: {error}") from None


def _opened(file: BinaryIO, name: object) -> Loaded:
    is_archive = file.read(2) == b"PK"
    file.seek(0)
    if not is_archive:
        return _of_netcdf(file, name)
    header, arrays = archive_in(file, name)
    if header["kind"] == "experiment result":
        return Experiment(header, arrays)
    if header["kind"] != "study":
        raise ValueError(
            f"{name} is a checkpoint. To go on from it, repeat the call to {header['kind']} with checkpoint= this path."
        )
    return Study(header, arrays["values"])


def load(path: PathLike) -> Loaded:
    """Open a saved fit, average, curve, model of states, decision, study or experiment. No code from it is run.

    Args:
        path: The file to open.

    >>> fit.save("fit.nc")
    >>> jc.load("fit.nc").summary().equals(fit.summary())
    True
    """
    if not (path := Path(path).expanduser()).is_file():
        raise ValueError(f"there is no file {path}")
    with path.open("rb") as file:
        return _opened(file, path)


# What builds each kind of pickled result. Pickles hold these keys and the builders' argument names, which must stay.
BUILDERS: dict[str, Callable[..., object]] = {
    "file": lambda content: _opened(io.BytesIO(content), "the pickle"),
    "grid": Grid,
    "kernel check": KernelCheck,
    "mode": Mode,
    "predictive check": PredictiveCheck,
}
