"""The package's warnings."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A sampler or an optimiser failed a diagnostic, so its results may be wrong."""


class DataWarning(UserWarning):
    """The answer is right for the data as given, but they are weak, or something was left out or tidied."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxcure"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
