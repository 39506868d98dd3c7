"""A pickle names each class and function by the module that held it. This leads from the old names to today's."""

import sys
from importlib import import_module
from types import ModuleType

# For each module that is gone, where its names now live. None marks a record of which only the fields are needed.
_MOVED: dict[str, dict[str, str | None]] = {
    "sampling": {},
    "sampling._runner": {"Run": "runtime", "Settings": "runtime"},
    "sampling._sample": {"sample": "runtime"},
    "data._reader": {"read_table": "files"},
    "models._comparison": {"compare": "results"},
    "models._fit": {"Fit": "results"},
    "models._mode": {"Mode": "posterior"},
    "models._prior_text": {"UnsavedPrior": "posterior"},
    "models._priors": {"Coefficients": None, "Scalar": None},
    "models._problem": {"Problem": None},
    "models._samplers": {"Job": "posterior"},
}


class Fields:
    """Takes in an old record's fields. The fit that held it is built anew from them."""


class _Forwarding(ModuleType):
    def __getattr__(self, name: str) -> object:
        homes = _MOVED[self.__name__.removeprefix("jaxcure.")]
        if name not in homes:
            raise AttributeError(name)
        return Fields if homes[name] is None else getattr(import_module(f"jaxcure.{homes[name]}"), name)


def keep_old_pickles_working() -> None:
    """Put a stand-in for each module that is gone where `pickle` looks for it."""
    for name in _MOVED:
        sys.modules[f"jaxcure.{name}"] = _Forwarding(f"jaxcure.{name}")
