"""The package's shape: the direction of imports, what crosses a folder, and its public names."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import jaxcure as jc
from jaxcure.api import AdjustedCurve, Average, CostEffectiveness, States
from jaxcure.api._batch import Batch
from jaxcure.api._coverage import Study
from jaxcure.api._cure import CureFit
from jaxcure.api._experiment_result import Experiment
from jaxcure.api._glm import GLMFit, PredictiveCheck
from jaxcure.posterior import LogDensity

ROOT = Path(jc.__file__).parent
ORDER = [
    "numerics", "distributions", "kernels", "diagnostics", "samplers", "runtime", "files", "data", "posterior",
    "effects", "fitting", "results", "models", "predict", "decisions", "studies", "report", "api", "cli",
]  # fmt: skip
# These import by a name that is worked out: the front door, old names in pickles, commands, and optional readers.
BY_NAME = {
    ROOT / name
    for name in ("__init__.py", "_pickles.py", "api/_old_pickles.py", "cli/__init__.py", "files/_typed_formats.py")
}
IMPORTING = re.compile("import_module|__import__")
OF_LIBRARIES = {"_replace", "_asdict", "_fields", "_make", "_exit", "_option_string_actions"}
SOURCES = sorted(ROOT.rglob("*.py"))


def imports(path):
    """Everywhere in the file: inside functions, for type checkers alone, and by `import_module` too."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.Call) and IMPORTING.search(ast.unparse(node.func)) and path not in BY_NAME:
            yield resolve_name(ast.literal_eval(node.args[0]), package).split(".")


def file_of(parts):
    """The package's file that an imported name lies in."""
    place = ROOT.parent.joinpath(*parts)
    found = [path for path in (place.with_suffix(".py"), place / "__init__.py") if path in SOURCES]
    return found[0] if found else file_of(parts[:-1])


def test_no_files_import_each_other_in_a_circle():
    graph = {path: {file_of(parts) for parts in imports(path) if parts[0] == "jaxcure"} - {path} for path in SOURCES}
    assert not any(ROOT / "__init__.py" in needed for needed in graph.values())
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_samplers_are_pure_and_jax_is_used_by_its_public_names():
    for path in SOURCES:
        text = path.read_text("utf-8")
        assert "jax._src" not in text or path.name == "_constants.py", path  # which does without it if it is gone
        assert path.parent.name != "samplers" or not re.search(r"\byield\b|callback|device_get|\.item\(", text), path


def test_plots_know_no_model_and_no_fit():
    for path in (ROOT / "report").glob("*.py"):
        names = {parts[-1] for parts in imports(path) if parts[0] == "jaxcure" and parts[1] in ("results", "models")}
        assert names <= {"Chart"} or path.name.endswith(("_pages.py", "__init__.py")), path


def test_imports_point_one_way():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(ORDER)
    for place, folder in enumerate(ORDER):
        for path in (ROOT / folder).rglob("*.py"):
            for parts in imports(path):
                assert not (parts[0] == "jaxcure" and parts[1] in ORDER[place + 1 :]), (path, parts)
                assert not (parts[0] == "pandas" and place < ORDER.index("files")), path
                assert parts[0] != "arviz" or path.name == "_arviz.py", path


def test_only_listed_names_cross_a_folder():
    """The helpers at the top of the package, such as `_arguments`, belong to every folder."""
    for path in set(SOURCES) - {ROOT / "__main__.py"}:
        for *module, name in (parts for parts in imports(path) if parts[0] == "jaxcure"):
            home = ROOT.parent.joinpath(*module)
            if (home / name).is_dir():
                continue
            if not home.is_dir():
                assert home.parent in (path.parent, ROOT) and not re.match("_[a-z]", name), (path, module, name)
            elif home not in (path.parent, ROOT):
                assert name in [parts[-1] for parts in imports(home / "__init__.py")], (path, module, name)
                assert not name.startswith("_"), (path, module, name)


def test_private_attributes_are_used_only_in_the_file_that_sets_them():
    for path in SOURCES:
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in nodes if ast.unparse(node.value) in ("self", "cls")}
        private = {node.attr for node in nodes if re.fullmatch(r"_[a-z]\w*", node.attr)}
        assert private <= own | OF_LIBRARIES, path


def test_private_attributes_are_used_only_in_the_folder_that_defines_them():
    defined, used = defaultdict(set), defaultdict(set)
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined[path.parent].add(node.name)
            elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr):
                (defined if isinstance(node.ctx, ast.Store) else used)[path.parent].add(node.attr)
    assert [(folder, name) for folder in used for name in used[folder] - defined[folder] - OF_LIBRARIES] == []


def test_no_two_classes_or_types_have_one_name():
    homes = defaultdict(list)
    for path in SOURCES:
        for node in ast.parse(path.read_text("utf-8")).body:
            line = f"{node.name} =" if isinstance(node, ast.ClassDef) else ast.unparse(node)
            if (name := re.match(r"_?([A-Z][a-z]\w*)(: TypeAlias)? =", line)) and "TypeVar(" not in line:
                homes[name[1]].append(path)
    assert len(homes) > 100 and {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_every_public_name_has_a_docstring():
    public = [
        getattr(module, name)
        for module in (jc, jc.kernels, jc.samplers, jc.distributions, jc.datasets)
        for name in module.__all__
    ]
    for thing in [*public, CureFit, GLMFit, PredictiveCheck, Batch, Study, CostEffectiveness]:
        assert inspect.getdoc(thing), thing
        for name, member in vars(thing).items() if inspect.isclass(thing) else ():
            if not name.startswith("_") and (callable(member) or isinstance(member, property)) and name != "support":
                assert inspect.getdoc(getattr(thing, name)), (thing, name)


def public_callables():
    """What users call, and the methods of the results that they get."""
    modules = (jc, jc.kernels, jc.samplers, jc.distributions, jc.datasets)
    named = [getattr(module, name) for module in modules for name in module.__all__]
    named = [thing for thing in named if callable(thing) and not thing.__name__.endswith("Warning")]
    results = [CureFit, GLMFit, PredictiveCheck, Batch, Study, Experiment, Average, AdjustedCurve, States, LogDensity]
    classes = [*filter(inspect.isclass, named), *results, CostEffectiveness]
    members = [getattr(kind, name) for kind in classes for name in dir(kind) if not name.startswith("_")]
    ours = [member for member in members if callable(member) and "jaxcure" in str(getattr(member, "__module__", ""))]
    return [thing for thing in [*named, *ours] if thing is not jc.Fit]  # which users get, and never make


def test_every_public_docstring_lists_its_arguments():
    wrong = {}
    for thing in public_callables():
        arguments = [name for name in inspect.signature(thing).parameters if name not in ("self", "unknown")]
        section = inspect.getdoc(thing).partition("\nArgs:\n")[2].partition("\n\n")[0]
        if (listed := re.findall(r"^    \**(\w+): ", section, re.MULTILINE)) != arguments:
            wrong[thing.__qualname__] = (arguments, listed)
    assert wrong == {}


def test_importing_changes_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxcure as jc
jc.CureModel, jc.GLM, jc.coverage
assert {name: jax.config.values[name] for name in before} == before
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
