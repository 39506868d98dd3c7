"""A fit as one netCDF file: ArviZ's groups, the data, and a JSON header. docs/data.md gives the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from .._machine import PathLike, replacing
from .._warnings import DataWarning, warn
from ..data._columns import Table
from ..sampling._runner import Run, Settings
from ._prior_text import UnsavedPrior, decode, encode
from ._samplers import Job

FORMAT = 1
_OPTIONAL_GROUPS = ("log_likelihood", "posterior_predictive")


def _plain(values: pd.Index) -> list[Any]:
    return [value if isinstance(value, str | int | float) else str(value) for value in values.tolist()]


def save_fit(fit: Any, path: PathLike) -> None:
    """Write the file atomically."""
    import xarray

    table, columns, arrays = fit._problem.table, [], {}
    for i, (name, column) in enumerate(table.frame.items()):
        labelled = column.dtype == "category"
        columns.append({"name": name, "levels": _plain(column.cat.categories) if labelled else None})
        arrays[f"column_{i}"] = ("row", (column.cat.codes if labelled else column).to_numpy(), {"column": name})
    priors = {name: encode(prior) for name, prior in fit.priors.items()}
    if unsaved := [name for name, data in priors.items() if isinstance(data, dict) and "unsaved" in data]:
        warn(f"The priors of {unsaved} are not NumPyro's own, so the file holds only their names.", DataWarning)
    header = {
        "model": fit.model._description(),
        "priors": priors,
        "job": asdict(fit._job),
        "report": fit._run.report,
        "notes": fit.notes,
        "versions": fit.info["versions"],
        "parameters": list(fit._run.draws),
        "labels": fit._problem.labels,
        "data": {
            "columns": columns,
            "index": _plain(table.frame.index),
            "readings": table.readings,
            "dropped": table.dropped,
        },
    }
    tree = xarray.DataTree.from_dict(fit._groups() | {"constant_data": xarray.Dataset(arrays)})
    tree.attrs = {"jaxcure_format": FORMAT, "jaxcure": json.dumps(header)}
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def build_model(description: Mapping[str, Any], classes: Mapping[str, Any]) -> Any:
    """The model that `Model._description` describes."""
    priors = {name: decode(data) for name, data in description["priors"].items()}
    usable = {name: prior for name, prior in priors.items() if not isinstance(prior, UnsavedPrior)}
    model = classes[description["class"]](description["formula"], **description["options"], priors=usable)
    model.priors |= {name: prior for name, prior in priors.items() if name not in usable}
    return model


def _table(data: Mapping[str, Any], arrays: Any) -> Table:
    columns = {}
    for i, column in enumerate(data["columns"]):
        values = arrays[f"column_{i}"].to_numpy()
        columns[column["name"]] = (
            values if column["levels"] is None else pd.Categorical.from_codes(values, column["levels"])
        )
    index = data["index"]
    index = pd.RangeIndex(len(index)) if index == list(range(len(index))) else index
    return Table(pd.DataFrame(columns, index), frozenset(), tuple(data["readings"]), data["dropped"])


def load_fit(path: PathLike, classes: Mapping[str, Any]) -> Any:
    """Read what `save_fit` wrote, with the model classes by name."""
    import xarray

    try:
        with xarray.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            attrs, groups = dict(tree.attrs), {name: node.to_dataset().load() for name, node in tree.children.items()}
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(f"{path} is not a saved fit, or it is cut short or damaged ({error})") from None
    if "jaxcure_format" not in attrs:
        raise ValueError(f"{path} was not saved by jaxcure: it has no model. ArviZ may open it.")
    if (version := attrs["jaxcure_format"]) > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer jaxcure; this one reads up to {FORMAT}. Upgrade it."
        )
    try:
        header = json.loads(attrs["jaxcure"])
        model = build_model(header["model"], classes)
        problem = model._problem(_table(header["data"], groups["constant_data"]))
        if problem.labels != header["labels"]:
            raise ValueError("its formulas no longer give the terms that were fitted")
        draws = {name: groups["posterior"][name].to_numpy() for name in header["parameters"]}
        run = Run(draws, {str(name): np.asarray(v) for name, v in groups["sample_stats"].items()}, header["report"])
        job = Job(**header["job"] | {"settings": Settings(**header["job"]["settings"])})
        stored = header | {"priors": {name: decode(data) for name, data in header["priors"].items()}}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"cannot load {path}: {'it lacks ' * isinstance(error, KeyError)}{error}") from None
    fit = model._fit_class(model, problem, job, run, stored)
    fit._extra_groups = {name: groups[name] for name in _OPTIONAL_GROUPS if name in groups}
    return fit
