"""Reading a TOML file, and the parts of a study's."""

import tomllib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from .._arguments import MOST_ROWS, one_of, require_within, whole
from .._plain import Json, Plain
from ..api import BaseModel
from ..runtime import random_stream
from . import _inputs

SETTINGS = (
    "replicates",
    "seed",
    "chains",
    "draws",
    "warmup",
    "thin",
    "sampler",
    "precision",
    "prob",
    "batch_size",
    "memory",
)


def read(path: Path, settings: Sequence[str], tables: Sequence[str]) -> Plain:
    """A key that is among both the settings and the tables may be either."""
    try:
        spec = tomllib.loads(path.read_text("utf-8-sig"))
    except UnicodeDecodeError:
        raise ValueError(f"cannot read {path}: a TOML file must be text in UTF-8. Save it so.") from None
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    for name, value in spec.items():
        one_of(f"in {path}, key", name, [*settings, *tables])
        if name not in (tables if isinstance(value, dict) else settings):
            raise ValueError(f"in {path}, {name} must {'' if name in tables else 'not '}be a table, [{name}]")
    return spec


def model(spec: Json, folder: Path, where: str) -> BaseModel:
    if not isinstance(spec, dict) or not isinstance(spec.get("formula"), str):
        raise ValueError(f"{where} must be a table with a formula")
    options = {name: value for name, value in spec.items() if name not in ("formula", "priors")}
    if isinstance(options.get("life_table"), str):
        options["life_table"] = str(folder / options["life_table"])
    return _inputs.model(spec["formula"], options, spec.get("priors", {}))


def distributions(spec: Plain) -> Plain:
    return {name: _inputs.distribution(name, value) for name, value in spec.items()}


def covariates(spec: Plain, folder: Path, seed: int) -> pd.DataFrame:
    spec = dict(spec)
    if set(spec) == {"file"}:
        return _inputs.table(str(path) if (path := folder / spec["file"]).exists() else spec["file"], Namespace())
    rows = whole("rows in [covariates]", spec.pop("rows", None), 1)
    rng = random_stream(seed, purpose=3)
    columns = {}
    require_within(rows, MOST_ROWS, f"the covariates have {rows:,} rows", "Ask for fewer.")
    for name, text in spec.items():
        law = _inputs.distribution(name, text)
        with jax.enable_x64(True):
            values = law.sample(jax.random.key(rng.integers(2**31)), (rows,)) if hasattr(law, "sample") else law
        columns[name] = np.resize(values, rows)
    return pd.DataFrame(columns, range(rows))
