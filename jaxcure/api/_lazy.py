"""The report folder, which brings matplotlib, and so is imported only when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .. import report as report
else:

    class _Report:
        def __getattr__(self, name: str) -> object:
            return getattr(import_module("jaxcure.report"), name)

    report = _Report()
