"""A pickled result is its saved format behind one function, so no class or module inside the package is named in it."""

from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import TypeAlias

from ._plain import Plain

Recipe: TypeAlias = tuple[Callable[[str, Plain], object], tuple[str, Plain]]  # what `__reduce__` returns


def unpickled(kind: str, parts: Plain) -> object:
    """The result that a pickle holds. Pickles name this function, so its name and its module must never change."""
    return import_module("jaxcure.api._load").BUILDERS[kind](**parts)


def recipe(kind: str, **parts: object) -> Recipe:
    """How to build a result again: its kind among the `BUILDERS`, and plain data."""
    return unpickled, (kind, parts)


class OldModuleFinder:
    """Python asks this for a module that it cannot find. One of ours may be named in an earlier release's pickle."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return import_module("jaxcure.api._old_pickles").old_module(name) if name.startswith("jaxcure.") else None
