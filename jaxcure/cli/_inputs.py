"""From the words of a command to data and models."""

import ast
import math
import re
import runpy
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

import numpyro.distributions as dist
import pandas as pd
from scipy import special

from .. import datasets
from .._arguments import suggest
from .._machine import writable
from .._plain import Json, Plain
from ..api import GLM, BaseModel, CureModel, Fit, load, record_of
from ..data import Formula, LifeTable
from ..decisions import matching_weights
from ..files import read_table, tidy
from ..models import definition_of
from ..posterior import Sampler, decode_prior
from ..predict import Waning
from . import _console

CURE_OPTIONS = (
    "count", "latency", "location", "scale", "hazard", "cure_time", "knots", "background_hazard",
    "background_cumulative_hazard", "life_table", "life_hazard", "life_probability", "life_sheet", "time_unit", "id",
    "competing",
)  # fmt: skip
_MATCHED = "matching weight"
GLM_OPTIONS = ("family", "link", "trials", "zero_inflation", "hurdle")


def given(arguments: Namespace, *names: str) -> Plain:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def table(source: str, arguments: Namespace, text: Collection[str] = ()) -> pd.DataFrame:
    """A file or a bundled data set, with its rows counted from 1. The columns in `text` are a factor's codes."""
    if source in datasets.names() and not Path(source).is_file():
        data = datasets.load(source)
    elif not Path(source).expanduser().exists() and not Path(source).suffix:
        raise ValueError(f"there is no file or bundled data set {source!r}. {suggest(source, datasets.names())}")
    else:
        data = read_table(
            source, text=text, **given(arguments, "sep", "decimal", "encoding", "skip", "rows", "sheet", "dayfirst")
        )
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))


def one_fit(path: str) -> Fit:
    if not isinstance(fit := load(path), Fit):
        raise ValueError(f"{path} is not a saved fit")
    return fit


def distribution(name: str, text: Json) -> Json:
    """A number or a list as it is; text such as "Normal(0, 2)" as that NumPyro distribution."""
    if not isinstance(text, str):
        return text
    try:
        tree = ast.parse(tidy(text), mode="eval").body
        if not isinstance(tree, ast.Call):
            return ast.literal_eval(tree)
        positional = [ast.literal_eval(node) for node in tree.args]
        keywords = {node.arg: ast.literal_eval(node.value) for node in tree.keywords}
        return decode_prior({"class": ast.unparse(tree.func), "positional": positional, "arguments": keywords})
    except (SyntaxError, ValueError, TypeError) as error:
        raise ValueError(f"cannot read {name} = {text!r} ({error}). Write a number, or such as Normal(0, 2).") from None


def _assignments(texts: Iterable[str], form: str) -> Plain:
    """Each NAME=TEXT by its name. `form` is what a message says that they should look like."""
    found = {}
    for text in texts:  # a term's label may itself hold an equals sign
        if not (parts := re.fullmatch(r"\s*([^=\[]*\[.*\]|[^=]*?)\s*=(.*)", text, re.DOTALL)):
            raise ValueError(f"{form}, not {text!r}")
        found[parts[1]] = parts[2]
    return found


def utilities(texts: Iterable[str]) -> Plain:
    given = _assignments(texts, "--utility needs STATE=NUMBER, such as well=0.9")
    return {state: distribution(f"the utility of {state}", text) for state, text in given.items()}


def fixed_values(texts: Iterable[str]) -> Plain:
    return _assignments(texts, "--at needs COLUMN=VALUE, such as arm=control")


def hazard_ratio(words: list[str]) -> Json:
    """A number or a law; or a log-normal law from an estimate and the ends of its 95% interval."""
    if len(words) == 1:
        return distribution("--hazard-ratio", words[0])
    form = "--hazard-ratio needs a number, a law, or an estimate within its 95% interval, such as 0.8 0.65 0.98"
    try:
        estimate, low, high = map(float, words)
    except ValueError:
        raise ValueError(f"{form}, not {' '.join(words)!r}") from None
    if not 0 < low < estimate < high < math.inf:
        raise ValueError(f"{form}, not {' '.join(words)!r}")
    return dist.LogNormal(math.log(estimate), math.log(high / low) / (2 * special.ndtri(0.975)))


def waning(words: list[str], default: Callable[[], Plain] | None = None) -> Waning:
    """From the reference's values as NAME=VALUE, and then the start and the end. `default()` gives a reference."""
    form = f"--waning needs {'[NAME=VALUE]' if default else 'NAME=VALUE'} START END, such as arm=0 5 10"
    try:
        start, end = map(float, words[-2:])
    except ValueError:
        raise ValueError(f"{form}, not {' '.join(words)!r}") from None
    if reference := _assignments(words[:-2], form):
        return Waning(reference, start, end)
    if default is None:
        raise ValueError(f"{form}, not {' '.join(words)!r}")
    return Waning(default(), start, end)


def external(arguments: Namespace, factors: Collection[str]) -> Plain:
    """The option of `fit`, if it is given. The options for reading are the data file's, so this one has none."""
    return {"external": table(arguments.external, Namespace(), factors)} if arguments.external else {}


def sampler(text: str) -> Sampler:
    """A name as it is, or the function that FILE.py:FUNCTION names. That runs the file, so no study's file may ask."""
    path, _, name = text.rpartition(":")
    if not path.endswith(".py"):
        return text
    if not (file := Path(path).expanduser()).is_file():
        raise ValueError(f"there is no file {path!r}")
    functions = {key: value for key, value in runpy.run_path(str(file)).items() if callable(value)}
    if name not in functions:
        raise ValueError(f"{path} has no function {name!r}. {suggest(name, functions)}")
    return functions[name]


def sampling_options(arguments: Namespace) -> Plain:
    options = given(arguments, "chains", "draws", "warmup", "thin", "seed", "precision", "dropna", "impute", "exact")
    if arguments.sampler:
        options["sampler"] = sampler(arguments.sampler)
    if starts := _assignments(arguments.init, "--init needs NAME=VALUE, such as 'beta=[0, 1]'"):
        options["init"] = {name: distribution(name, text) for name, text in starts.items()}
    return options


def model_options(arguments: Namespace) -> tuple[Plain, Plain]:
    priors = _assignments(arguments.prior, "--prior needs NAME=PRIOR, such as 'xi=Uniform(-1, 1)'")
    options = given(arguments, "dispersion", "weights", "weight_kind", *CURE_OPTIONS, *GLM_OPTIONS)
    return options | ({"weights": _MATCHED, "weight_kind": "sampling"} if arguments.match else {}), priors


def matched(data: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """With --match, the data with the column of weights that `model_options` names."""
    if not arguments.match:
        return data
    clashes = ["weights", "weight_kind", "id", "dropna", *(["by"] if arguments.command == "fit" else [])]
    for name in (name for name in clashes if getattr(arguments, name)):
        raise ValueError(
            f"--match gives sampling weights to all the rows, one for each patient, so leave out {flag(name)}"
        )
    parts = [text.rpartition("=") for text in arguments.match]  # an expression may itself hold equals signs
    try:
        means = {key.strip(): float(mean) for key, _, mean in parts if key.strip()}
    except ValueError:
        means = {}
    if len(means) < len(parts):
        raise ValueError(f"--match needs COLUMN=MEAN, once for each, such as age=62, not {' '.join(arguments.match)!r}")
    weights = matching_weights(data, means)
    _console.show_readings([f"the {len(data):,} matched rows have an effective size of {weights.attrs['ess']:,.1f}"])
    return data.assign(**{_MATCHED: weights})


def _life_columns(words: Json) -> Json:
    """One column, several, or each as SEX=COLUMN."""
    if isinstance(words, list) and all("=" in word for word in words):
        return _assignments(words, "a life table's column needs SEX=COLUMN")
    return words[0] if isinstance(words, list) and len(words) == 1 else words


def with_life_table(options: Plain) -> Plain:
    options = dict(options)
    columns = {name: _life_columns(options.pop(f"life_{name}", None)) for name in ("hazard", "probability")}
    sheet = options.pop("life_sheet", None)
    if isinstance(path := options.get("life_table"), str):
        options["life_table"] = LifeTable(path, sheet=sheet, **columns)
    return options


def require_distinct(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse to write where that cannot be done, or over another of the command's files."""
    read = {Path(path).expanduser().resolve() for path in inputs if path}
    written = [writable(path).resolve() for path in outputs if path]
    if len(read | set(written)) < len(read) + len(written):
        raise ValueError("the files that a command reads and writes must be different files")


def model(formula: str, options: Plain, priors: Plain) -> BaseModel:
    """A cure model for a survival response, and otherwise a regression."""
    cure = formula.strip().startswith(("Surv", "Interval")) and "family" not in options
    for name in set(options) & set(GLM_OPTIONS if cure else CURE_OPTIONS):
        raise ValueError(
            f"{name} is for {'regressions' if cure else 'cure models, whose formula starts Surv(time, event)'}"
        )
    if not cure and "family" not in options:
        raise ValueError("the formula must start Surv(time, event) for a cure model; for a regression, give the family")
    options = with_life_table(options)
    return (CureModel if cure else GLM)(formula, **options, priors={k: distribution(k, v) for k, v in priors.items()})


def factors_in(formula: str, options: Mapping[str, object]) -> set[str]:
    """The columns that a model's formulas use as factors or groups, where 1.1 and 1.10 are two levels."""
    texts = [text for text in options.values() if isinstance(text, str) and text.lstrip().startswith("~")]
    formulas = [Formula(formula, "formula", True), *(Formula(text, "formula") for text in texts)]
    ids = {name} if isinstance(name := options.get("id"), str) else set()
    return ids | {name for own in formulas for name in (*own.factors, *own.grouping_columns)}


def fitted_factors(fits: Collection[Fit]) -> list[str]:
    """The columns of new rows that these fits take as labels."""
    factors = [str(name) for fit in fits for name, column in fit.data.items() if column.dtype == "category"]
    return factors + [column for fit in fits if (column := record_of(fit).description.options.get("id"))]


def factor_columns(model: BaseModel) -> set[str]:
    description = definition_of(model).description
    return factors_in(description.formula, description.options)


def flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
