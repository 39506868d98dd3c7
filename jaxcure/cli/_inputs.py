"""From the words of a command to data and models."""

import ast
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .. import datasets
from .._arguments import suggest
from ..data._reader import read_table
from ..models._prior_text import decode
from ..models.cure._model import CureModel
from ..models.glm._model import GLM

CURE_OPTIONS = ("count", "latency", "location", "weights", "background_hazard", "background_cumulative_hazard")
GLM_OPTIONS = ("family", "link", "trials")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def table(source: str, arguments: Namespace) -> pd.DataFrame:
    """A file or a bundled data set, with its rows counted from 1."""
    if source in datasets.names() and not Path(source).is_file():
        data = datasets.load(source)
    elif not Path(source).expanduser().exists() and not Path(source).suffix:
        raise ValueError(f"there is no file or bundled data set {source!r}. {suggest(source, datasets.names())}")
    else:
        data = read_table(source, **given(arguments, "sep", "decimal", "encoding", "skip", "sheet", "dayfirst"))
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))


def distribution(name: str, text: Any) -> Any:
    """A number or a list as it is; text such as "Normal(0, 2)" as that NumPyro distribution."""
    if not isinstance(text, str):
        return text
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        if not isinstance(tree, ast.Call):
            return ast.literal_eval(tree)
        positional = [ast.literal_eval(node) for node in tree.args]
        keywords = {node.arg: ast.literal_eval(node.value) for node in tree.keywords}
        return decode({"class": ast.unparse(tree.func), "positional": positional, "arguments": keywords})
    except (SyntaxError, ValueError, TypeError) as error:
        raise ValueError(f"cannot read {name} = {text!r} ({error}). Write a number, or such as Normal(0, 2).") from None


def model(formula: str, options: Mapping[str, Any], priors: Mapping[str, Any]) -> Any:
    """A cure model for a survival response, and otherwise a regression."""
    cure = formula.strip().startswith(("Surv", "Interval")) and "family" not in options
    for name in set(options) & set(GLM_OPTIONS if cure else CURE_OPTIONS):
        raise ValueError(
            f"{name} is for {'regressions' if cure else 'cure models, whose formula starts Surv(time, event)'}"
        )
    if not cure and "family" not in options:
        raise ValueError("the formula must start Surv(time, event) for a cure model; for a regression, give the family")
    return (CureModel if cure else GLM)(formula, **options, priors={k: distribution(k, v) for k, v in priors.items()})
