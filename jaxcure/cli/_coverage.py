"""jaxcure coverage"""

import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._arguments import one_of, whole
from .._machine import writable
from ..data._writer import to_csv
from ..sampling._sample import random_stream
from ..studies._coverage import coverage
from . import _inputs

_SETTINGS = (
    "replicates", "seed", "chains", "draws", "warmup", "thin", "sampler", "precision", "prob", "censoring", "visits",
    "batch_size", "memory",
)  # fmt: skip
_TABLES = ("model", "priors", "truth", "covariates")


def _covariates(spec: dict[str, Any], folder: Path, seed: int) -> pd.DataFrame:
    if set(spec) == {"file"}:
        return _inputs.table(str(path) if (path := folder / spec["file"]).exists() else spec["file"], Namespace())
    rows, rng, columns = whole("rows in [covariates]", spec.pop("rows", None), 1), random_stream(seed, purpose=3), {}
    for name, text in spec.items():
        law = _inputs.distribution(name, text)
        with jax.enable_x64(True):
            values = law.sample(jax.random.key(rng.integers(2**31)), (rows,)) if hasattr(law, "sample") else law
        columns[name] = np.resize(values, rows)
    return pd.DataFrame(columns, range(rows))


def run(arguments: Namespace) -> None:
    """Run the study that a TOML file describes."""
    path, out = Path(arguments.study), arguments.out and writable(arguments.out)
    try:
        spec = tomllib.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    for name, value in spec.items():
        if (one_of(f"in {path}, key", name, _SETTINGS + _TABLES) in _TABLES) != isinstance(value, dict):
            raise ValueError(f"in {path}, {name} must {'' if name in _TABLES else 'not '}be a table, [{name}]")
    if not isinstance(spec.get("model", {}).get("formula"), str) or "covariates" not in spec:
        raise ValueError(f"{path} needs a [model] table with a formula, and a [covariates] table")
    model = _inputs.model(spec["model"].pop("formula"), spec["model"], spec.get("priors", {}))
    settings = {name: spec[name] for name in _SETTINGS if name in spec}
    settings["censoring"] = _inputs.distribution("censoring", spec.get("censoring"))
    truth = (
        {name: _inputs.distribution(name, value) for name, value in spec["truth"].items()} if "truth" in spec else None
    )
    covariates = _covariates(spec["covariates"], path.parent, spec.get("seed", 0))
    study = coverage(
        model, covariates, truth=truth, checkpoint=arguments.checkpoint, progress=not arguments.quiet, **settings
    )
    if out:
        study.save(out)
    print(to_csv(study.summary().reset_index(names="parameter")).rstrip() if arguments.csv else study)
