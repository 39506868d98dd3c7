"""Vectorised multi-chain MCMC in JAX, for cure-rate survival models and count regression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._warnings import ConvergenceWarning, DataWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import datasets, distributions, kernels
    from .data._reader import read_table
    from .models._comparison import compare
    from .models._fit import Fit
    from .models.cure._model import CureModel
    from .models.glm._model import GLM
    from .sampling._sample import sample
    from .studies._batch import fit_many, sample_many
    from .studies._coverage import coverage
    from .studies._load import load

__all__ = [
    "GLM",
    "ConvergenceWarning",
    "CureModel",
    "DataWarning",
    "Fit",
    "compare",
    "coverage",
    "datasets",
    "distributions",
    "fit_many",
    "kernels",
    "load",
    "read_table",
    "sample",
    "sample_many",
]

# Names are imported on first use, so that `jaxcure --help` does not wait for JAX.
_HOMES = {
    "read_table": "data._reader",
    "compare": "models._comparison",
    "Fit": "models._fit",
    "CureModel": "models.cure._model",
    "GLM": "models.glm._model",
    "sample": "sampling._sample",
    "fit_many": "studies._batch",
    "sample_many": "studies._batch",
    "coverage": "studies._coverage",
    "load": "studies._load",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
