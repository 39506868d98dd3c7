"""A pickle names each class and function by the module that held it. This leads from the old names to today's."""

import sys
from importlib import import_module
from types import ModuleType

# For each module that is gone, the modules in which its names now live.
_MOVED = {
    "data._reader": "files",
    "models._comparison": "api",
    "models._fit": "api",
    "models._mode": "posterior",
    "models._model": "api._model",
    "models._prior_text": "posterior",
    "models._samplers": "posterior",
    "models.cure._fit": "api._cure",
    "models.cure._model": "api",
    "models.glm._fit": "api._glm",
    "models.glm._model": "api",
    "models.own._fit": "api._own",
    "models.own._model": "api models.own._presentation",
    "posterior._log_density": "posterior",
    "posterior._sampling": "fitting",
    "results._average": "api",
    "results._comparison": "api",
    "results._fit": "api",
    "samplers._kernel_check": "runtime",
    "samplers._run": "runtime",
    "samplers._sample": "runtime",
    "sampling": "",
    "sampling._runner": "runtime",
    "sampling._sample": "runtime",
    "studies._experiment_result": "api._experiment_result",
    "studies._study": "api._coverage",
}
_MOVED |= {f"studies._{name}": "api" for name in ("batch", "coverage", "experiment", "fit_many", "load", "sample_many")}
_ONLY_FIELDS = {"models._priors": ("Coefficients", "Scalar"), "models._problem": ("Problem",)}


class Fields:
    """Takes in an old record's fields. The fit that held it is built anew from them."""


class _Forwarding(ModuleType):
    def __getattr__(self, name: str) -> object:
        own = self.__name__.removeprefix("jaxcure.")
        if name in _ONLY_FIELDS.get(own, ()):
            return Fields
        # Tools ask every module for names such as __file__, which must import nothing.
        for home in () if name.startswith("__") else _MOVED.get(own, "").split():
            if hasattr(module := import_module(f"jaxcure.{home}"), name):
                return getattr(module, name)
        raise AttributeError(name)


def keep_old_pickles_working() -> None:
    for name in (*_MOVED, *_ONLY_FIELDS):
        sys.modules[f"jaxcure.{name}"] = _Forwarding(f"jaxcure.{name}")
