"""Fits as one netCDF file: ArviZ's groups, the data, and a JSON header, as docs/formats.md describes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import starmap
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._plain import Plain
from .._warnings import DataWarning, warn
from ..data import Table, decode_life_table, encode_life_table
from ..diagnostics import own_name, to_dataset, without_slashes
from ..numerics import HostValues
from ..posterior import Job, Prior, Problem, Shaped, decode_prior, encode_prior
from ..runtime import Draws, Run, Settings
from ._adjustments import Adjustments, HazardRatio, OtherCauses
from ._criteria import log_likelihood_at_mean, log_likelihood_of
from ._diagram import Part
from ._presentation import Presentation
from ._record import Description, Maximum, Record, Stored

if TYPE_CHECKING:
    from xarray import Dataset

FIT_FORMAT = 4
Groups: TypeAlias = dict[str, "Dataset"]  # by their paths in the file
Written: TypeAlias = tuple[Plain, Groups]  # a header, and the arrays
_EXTRA_GROUPS = ("log_likelihood", "log_prior", "posterior_predictive", "prior", "prior_predictive")


class SavedFit(NamedTuple):
    """A file's content. With the model that it describes, that makes a `Record` again."""

    description: Description
    priors: dict[str, Prior]  # the model's own
    table: Table
    labels: dict[str, list[str] | None]
    job: Job
    run: Run
    stored: Stored | None
    extras: dict[str, Draws]
    outline: "Outline | None" = None
    outside: Table | None = None
    parts: Sequence["SavedFit"] = ()  # of a pooled fit


class Outline(NamedTuple):
    """What stands for the problem of a user's own model, as no code is saved."""

    declared: dict[str, Shaped]
    observed: HostValues
    response: str | None
    masked: Sequence[int] = ()  # the rows that are no observations


class SavedAverage(NamedTuple):
    fits: dict[str, SavedFit]
    weights: list[float]
    method: str


class SavedCurve(NamedTuple):
    fit: SavedFit | SavedAverage
    adjustments: Adjustments


class SavedStates(NamedTuple):
    fits: dict[Part, SavedFit | SavedAverage | SavedCurve]
    clock: str | None  # partitioned survival has none


def _outline(problem: Problem) -> Outline | None:
    shaped = {name: kind for name, kind in problem.declared.items() if isinstance(kind, Shaped)}
    if not shaped:
        return None
    return Outline(shaped, problem.observed, problem.response, np.flatnonzero(problem.rows["weight"] == 0).tolist())


def _stored(shown: Presentation) -> Stored:
    """For a user's own model, this also works out all that criteria need of the likelihood."""
    record = shown.record
    shown.keep_log_prior()
    stored = Stored(record.priors, shown.notes, record.versions)
    if _outline(record.problem) is None:
        return stored
    stored = stored._replace(maximum=shown.maximum)
    if record.problem.count:
        try:
            log_likelihood_of(record)
            return stored._replace(log_likelihood_at_mean=log_likelihood_at_mean(record))
        except ValueError as error:
            warn(f"The saved fit will have no LOO, WAIC or DIC: {error}", DataWarning)
    return stored


def _plain(values: pd.Index) -> list[str | int | float]:
    return [value if isinstance(value, str | int | float) else str(value) for value in values.tolist()]


def _written_index(table: Table) -> Plain:
    """Only labels that count the rows are kept. Others may be names or record numbers, and give way to a digest."""
    index, indices = table.frame.index, np.arange(len(table.frame)) if table.kept is None else table.kept
    if table.index_digest or any(index.equals(pd.Index(indices + first)) for first in (0, 1)):
        labels, digest = _plain(index), table.index_digest
    else:  # places must not pass for other numbers, or pandas would match a result with the wrong rows
        labels, digest = [f"row {i}" if index.dtype.kind in "iuf" else i for i in indices.tolist()], table.rows_digest
    return {"index": labels, "index_digest": digest, "kept": None if table.kept is None else indices.tolist()}


def _written_table(table: Table) -> tuple[Plain, "Dataset"]:
    import xarray

    columns, arrays = [], {}
    for i, (name, column) in enumerate(table.frame.items()):
        labelled = column.dtype == "category"
        levels = _plain(column.cat.categories) if labelled else None
        columns.append({"name": name, "levels": levels, "ordered": labelled and column.cat.ordered})
        arrays[f"column_{i}"] = ("row", (column.cat.codes if labelled else column).to_numpy(), {"column": name})
    header = {
        "columns": columns,
        **_written_index(table),
        "readings": table.readings,
        "dropped": table.dropped,
        "dates": sorted(table.dates),
        "durations": sorted(table.durations),
        "rest": table.rest,
        "rules": table.rules,
    }
    if table.imputed:
        header["imputed"] = {name: rows.tolist() for name, rows in table.imputed.items()}
    return header, xarray.Dataset(arrays)


def _read_table(header: Plain, arrays: "Dataset") -> Table:
    columns = {}
    for i, column in enumerate(header["columns"]):
        values, levels = arrays[f"column_{i}"].to_numpy(), column["levels"]
        columns[column["name"]] = (
            values if levels is None else pd.Categorical.from_codes(values, levels, column.get("ordered"))
        )
    index = header["index"]
    index = pd.RangeIndex(len(index)) if index == list(range(len(index))) else index
    table = Table(pd.DataFrame(columns, index), readings=tuple(header["readings"]), dropped=header["dropped"])
    if "dates" not in header:
        return of_format_1(table)
    rules = header["rules"] if "rules" in header else rules_of_format_2(header["legacy"])
    dates, durations = frozenset(header["dates"]), frozenset(header["durations"])
    if header.get("kept") is not None:
        table = table._replace(kept=np.array(header["kept"]))
    imputed = {name: np.array(rows) for name, rows in header.get("imputed", {}).items()}
    table = table._replace(index_digest=header.get("index_digest", ""), imputed=imputed)
    return table._replace(dates=dates, durations=durations, rest=tuple(header["rest"]), rules=rules)


def of_format_1(table: Table) -> Table:
    """A table of format 1 with what later formats add. Only its readings tell which columns count days."""
    dates, durations = (
        frozenset(name for name in table.frame if f"{name} holds {kind}, counted in days" in table.readings)
        for kind in ("dates", "durations")
    )
    return table._replace(dates=dates, durations=durations, rules=1)


def rules_of_format_2(legacy: bool) -> int:
    """Format 2 had only a flag, for a fit that began in format 1."""
    return 1 if legacy else 2


def _written_state(run: Run) -> "Dataset":
    return to_dataset({f"state_{i}": leaf for i, leaf in enumerate(run.last_state)}, leading=())


def _read_state(groups: Groups) -> list[np.ndarray]:
    leaves = _arrays(groups["sampler_state"]) if "sampler_state" in groups else {}
    return [leaves[f"state_{i}"] for i in range(len(leaves))]


def written_fit(shown: Presentation) -> Written:
    """A pooled fit is written as any other, for ArviZ's sake. Its parts follow, with the notes of the first."""
    header, groups = _written_record(shown.record, stored := _stored(shown))
    if not shown.record.parts:
        return header, groups
    of_parts = stored._replace(notes=shown.one_data_set.notes)
    header, parts = _together(header, [_written_record(part, of_parts) for part in shown.record.parts])
    return header, groups | parts


def _written_record(record: Record, stored: Stored) -> Written:
    priors = {name: encode_prior(prior) for name, prior in record.priors.items()}
    if unsaved := [name for name, data in priors.items() if isinstance(data, dict) and "unsaved" in data]:
        warn(
            f"The priors of {unsaved} cannot be written as plain data, so the file holds only their names.", DataWarning
        )
    table, columns = _written_table(record.problem.table.by_row())
    header = {
        "model": record.description.plain(record.problem.priors),
        "priors": priors,
        "job": record.job.plain(),
        "report": record.run.report,
        "notes": stored.notes,
        "versions": record.versions,
        "parameters": list(record.run.draws),
        "labels": record.problem.labels,
        "data": table,
    }
    if outline := _outline(record.problem):
        header["own"] = {
            "declared": {name: asdict(kind) for name, kind in outline.declared.items()},
            "response": outline.response,
            "log_likelihood_at_mean": stored.log_likelihood_at_mean,
            "maximum": stored.maximum and stored.maximum._asdict(),
            "masked": outline.masked,
        }
    groups = record.groups() | {"constant_data": columns, "sampler_state": _written_state(record.run)}
    if outside := record.problem.outside:
        header["external"], groups["external_data"] = _written_table(outside.table)
    return header, groups


def netcdf_file(written: Written) -> bytes:
    """The file's content. It is made in memory, as HDF5 does not survive a full disk."""
    import xarray

    header, groups = written
    tree = xarray.DataTree.from_dict({name: without_slashes(group) for name, group in groups.items()})
    tree.attrs = {"jaxcure_format": FIT_FORMAT, "jaxcure": json.dumps(header)}
    return bytes(tree.to_netcdf(engine="h5netcdf"))


def _together(header: Plain, parts: Sequence[Written]) -> Written:
    groups = {f"fit_{place}/{name}": group for place, (_, own) in enumerate(parts) for name, group in own.items()}
    return header | {"fits": [own for own, _ in parts]}, groups


def written_average(fits: Mapping[str, Presentation], weights: Sequence[float], method: str) -> Written:
    average = {"names": _plain(pd.Index(fits)), "weights": list(weights), "method": method}
    return _together({"average": average}, list(map(written_fit, fits.values())))


def written_curve(fit: Written, adjustments: Adjustments) -> Written:
    ratios = [{"waning": ratio.waning, "is_tied": ratio.is_tied} for ratio in adjustments.ratios]
    curve: Plain = {"fixed": dict(adjustments.fixed), "ratios": ratios}
    draws = {f"ratio_{i}": ratio.draws for i, ratio in enumerate(adjustments.ratios)}
    groups = {"hazard_ratios": to_dataset(draws, leading=())}
    if others := adjustments.other_causes:
        curve["other_causes"] = others._asdict() | {"table": encode_life_table(others.table), "columns": None}
        if others.columns is not None:
            curve["other_causes"]["columns"], groups["life_table_data"] = _written_table(Table(others.columns))
    header, of_fit = _together({"curve": curve}, [fit])
    return header, groups | of_fit


def written_states(fits: Mapping[Part, Written], clock: str | None) -> Written:
    return _together({"states": {"transitions": list(fits), "clock": clock}}, list(fits.values()))


def read_netcdf(file: BinaryIO) -> Written:
    """What `netcdf_file` was given."""
    import xarray

    try:
        with xarray.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            attrs = {str(name): value for name, value in tree.attrs.items()}
            groups = {name.lstrip("/"): group.load() for name, group in tree.to_dict().items()}
    except Exception as error:  # HDF5 reports damage in many ways
        raise ValueError(f"it is not a saved fit, or it is cut short or damaged ({error})") from None
    if "jaxcure_format" not in attrs:
        raise ValueError("it was not saved by jaxcure, and has no model. ArviZ may open it.")
    if (version := attrs["jaxcure_format"]) > FIT_FORMAT:
        raise ValueError(
            f"it has format {version}, from a newer jaxcure; this one reads up to {FIT_FORMAT}. Upgrade it."
        )
    return json.loads(attrs["jaxcure"]), groups


def _arrays(group: "Dataset") -> HostValues:
    return {own_name(values): np.asarray(values) for values in group.values()}


def _read_fit(header: Plain, groups: Groups) -> SavedFit:
    model, posterior = header["model"], _arrays(groups["posterior"])
    draws = {name: posterior[name] for name in header["parameters"]}
    own, outline = header.get("own", {}), None
    if own:
        declared = {name: Shaped(**kind) for name, kind in own["declared"].items()}
        outline = Outline(declared, _arrays(groups["observed_data"]), own["response"], own.get("masked", ()))
    maximum = Maximum(**own["maximum"]) if own.get("maximum") else None
    used = {name: decode_prior(data) for name, data in header["priors"].items()}
    return SavedFit(
        description=Description.of_plain(model),
        priors={name: decode_prior(data) for name, data in model["priors"].items()},
        table=_read_table(header["data"], groups["constant_data"]),
        labels=header["labels"],
        job=Job(**header["job"] | {"settings": Settings(**header["job"]["settings"])}),
        run=Run(draws, _arrays(groups["sample_stats"]), header["report"], last_state=_read_state(groups)),
        stored=Stored(used, header["notes"], header["versions"], own.get("log_likelihood_at_mean"), maximum),
        extras={name: _arrays(groups[name]) for name in _EXTRA_GROUPS if name in groups},
        outline=outline,
        outside=_read_table(header["external"], groups["external_data"]) if "external" in header else None,
        parts=list(starmap(_read_fit, _parts(header, groups))) if "fits" in header else (),
    )


def _parts(header: Plain, groups: Groups) -> Iterator[Written]:
    for place, own in enumerate(header["fits"]):
        prefix = f"fit_{place}/"
        yield own, {path.removeprefix(prefix): group for path, group in groups.items() if path.startswith(prefix)}


def _read_fit_or_average(header: Plain, groups: Groups) -> SavedFit | SavedAverage:
    if "average" not in header:
        return _read_fit(header, groups)
    average, fits = header["average"], starmap(_read_fit, _parts(header, groups))
    return SavedAverage(dict(zip(average["names"], fits, strict=True)), average["weights"], average["method"])


def _read_any_curve(header: Plain, groups: Groups) -> SavedFit | SavedAverage | SavedCurve:
    if "curve" not in header:
        return _read_fit_or_average(header, groups)
    curve, draws, other_causes = header["curve"], _arrays(groups["hazard_ratios"]), None
    ratios = tuple(
        HazardRatio(draws[f"ratio_{i}"], own["waning"] and tuple(own["waning"]), own["is_tied"])
        for i, own in enumerate(curve["ratios"])
    )
    if others := curve.get("other_causes"):
        columns = others["columns"] and _read_table(others["columns"], groups["life_table_data"]).frame
        other_causes = OtherCauses(**others | {"table": decode_life_table(others["table"]), "columns": columns})
    return SavedCurve(
        _read_fit_or_average(*next(_parts(header, groups))), Adjustments(curve["fixed"], ratios, other_causes)
    )


def read_saved(header: Plain, groups: Groups) -> SavedFit | SavedAverage | SavedCurve | SavedStates:
    """A damaged header may raise a KeyError or a TypeError."""
    if "states" not in header:
        return _read_any_curve(header, groups)
    transitions = [part if isinstance(part, str) else tuple(part) for part in header["states"]["transitions"]]
    fits = starmap(_read_any_curve, _parts(header, groups))
    return SavedStates(dict(zip(transitions, fits, strict=True)), header["states"]["clock"])
