"""Vectorised multi-chain MCMC in JAX, for cure-rate survival models and count regression."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from ._pickles import OldModuleFinder
from ._version import __version__
from ._warnings import ConvergenceWarning, DataWarning

if TYPE_CHECKING:
    from . import datasets, distributions, kernels, samplers
    from .api import (
        GLM,
        CureModel,
        Fit,
        Model,
        Strategy,
        average,
        compare,
        cost_effectiveness,
        coverage,
        experiment,
        fit_grid,
        fit_many,
        load,
        multistate,
        partitioned,
        pool,
        sample_many,
    )
    from .data import LifeTable, reconstruct
    from .decisions import matching_weights
    from .files import read_table
    from .predict import Waning
    from .runtime import check_kernel, sample

__all__ = [
    "GLM",
    "ConvergenceWarning",
    "CureModel",
    "DataWarning",
    "Fit",
    "LifeTable",
    "Model",
    "Strategy",
    "Waning",
    "average",
    "check_kernel",
    "compare",
    "cost_effectiveness",
    "coverage",
    "datasets",
    "distributions",
    "experiment",
    "fit_grid",
    "fit_many",
    "kernels",
    "load",
    "matching_weights",
    "multistate",
    "partitioned",
    "pool",
    "read_table",
    "reconstruct",
    "sample",
    "sample_many",
    "samplers",
]

# Names are imported on first use, so that `jaxcure --help` does not wait for JAX.
_BELOW_THE_API = {
    "read_table": "files",
    "Waning": "predict",
    "LifeTable": "data",
    "reconstruct": "data",
    "matching_weights": "decisions",
    "sample": "runtime",
    "check_kernel": "runtime",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "distributions", "kernels", "samplers"):
        return import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(import_module(f".{_BELOW_THE_API.get(name, 'api')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


sys.meta_path.append(OldModuleFinder())
