"""The package's shape: the direction of imports, and its public names."""

import ast
import inspect
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import jaxcure as jc
from jaxcure.models.cure._fit import CureFit
from jaxcure.models.glm._fit import GLMFit, PredictiveCheck
from jaxcure.studies._batch import Batch
from jaxcure.studies._study import Study

ROOT = Path(jc.__file__).parent
ORDER = ["distributions", "kernels", "sampling", "data", "models", "studies", "report", "cli"]


def imports(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way():
    for place, folder in enumerate(ORDER):
        barred = ORDER[place + 1 :] + ["kernels", "sampling"] * (folder == "data")
        for path in (ROOT / folder).rglob("*.py"):
            for parts in imports(path):
                assert not (parts[0] == "jaxcure" and parts[1] in barred), (path, parts)
                assert not (parts[0] == "pandas" and place < ORDER.index("data")), path
                assert parts[0] != "arviz" or path.name == "_arviz.py", path


def test_every_public_name_has_a_docstring():
    public = [
        getattr(module, name) for module in (jc, jc.kernels, jc.distributions, jc.datasets) for name in module.__all__
    ]
    for thing in [*public, CureFit, GLMFit, PredictiveCheck, Batch, Study]:
        assert inspect.getdoc(thing), thing
        for name, member in vars(thing).items() if inspect.isclass(thing) else ():
            if not name.startswith("_") and (callable(member) or isinstance(member, property)) and name != "support":
                assert inspect.getdoc(getattr(thing, name)), (thing, name)


def test_importing_changes_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxcure as jc
jc.CureModel, jc.GLM, jc.coverage
assert {name: jax.config.values[name] for name in before} == before
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
