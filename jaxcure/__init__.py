"""Vectorised multi-chain MCMC in JAX, for cure-rate survival models and count regression."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._moved import keep_old_pickles_working
from ._warnings import ConvergenceWarning, DataWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import datasets, distributions, kernels, samplers
    from .data import LifeTable
    from .files import read_table
    from .models.cure import CureModel
    from .models.glm import GLM
    from .models.own import Model
    from .results import Fit, average, compare
    from .runtime import check_kernel, sample
    from .studies import coverage, experiment, fit_many, load, sample_many

__all__ = [
    "GLM",
    "ConvergenceWarning",
    "CureModel",
    "DataWarning",
    "Fit",
    "LifeTable",
    "Model",
    "average",
    "check_kernel",
    "compare",
    "coverage",
    "datasets",
    "distributions",
    "experiment",
    "fit_many",
    "kernels",
    "load",
    "read_table",
    "sample",
    "sample_many",
    "samplers",
]

# Names are imported on first use, so that `jaxcure --help` does not wait for JAX.
_HOMES = {
    "read_table": "files",
    "LifeTable": "data",
    "average": "results",
    "compare": "results",
    "Fit": "results",
    "CureModel": "models.cure",
    "GLM": "models.glm",
    "Model": "models.own",
    "sample": "runtime",
    "check_kernel": "runtime",
    "fit_many": "studies",
    "sample_many": "studies",
    "coverage": "studies",
    "experiment": "studies",
    "load": "studies",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


keep_old_pickles_working()
