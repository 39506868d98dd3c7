"""Deciding each column's type, once: it ends up as numbers or as a factor. New rows are then held to those types."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arguments import MOST_ROWS, require_within
from ..files import (
    MISSING,
    NUMBER_LIKE,
    Cells,
    decimal_marks,
    doubt_about,
    is_missing_mark,
    looks_like_date,
    tidy,
    to_dates,
    to_number,
)
from ._columns import (
    Data,
    Table,
    as_frame,
    find_column,
    frame_of,
    level_label,
    refuse,
    refuse_ambiguous,
    refuse_new_levels,
    rules_of,
)
from ._expression import in_formula
from ._labels import are_bands, code_doubts, level_doubts, packing_doubts, spelling_of, unpacked

_EPOCH, _DAY = pd.Timestamp(0, tz="UTC").as_unit("s"), pd.Timedelta(days=1).as_unit("s")


class Uses(NamedTuple):
    """What a model does with some columns, where that bears on how they are read."""

    factors: Collection[str] = ()  # they may mix numbers and text
    open_ended: Collection[str] = ()  # they may be missing or infinite
    times: Collection[str] = ()  # they may be dates, written as numbers
    events: Collection[str] = ()  # the response says what their values mean, and checks them
    coded_event: str | None = None  # the event, if it is a bare column
    covariates: Collection[str] = ()
    subtracted: Collection[str] = ()  # within a covariate or an offset
    as_they_are: Collection[str] = ()  # their numbers are meant as they stand
    labels: Collection[str] = ()  # that the formulas name, and that are therefore meant
    imputable: Collection[str] = ()
    subjects: str | None = None  # the column of their ids


class _CheckedColumn(NamedTuple):
    values: np.ndarray | pd.Categorical
    kind: str = ""  # "dates" or "durations", if they were


def _plain_numbers(texts: Iterable[str]) -> dict[str, int | float]:
    return {text: to_number(text, ".") for text in texts if "," not in text and "." in decimal_marks(text)}


def _refuse_spoilt(frame: pd.DataFrame, name: str, cells: Cells, numbers: Collection[str]) -> None:
    """Refuse text that is mostly dates or numbers, rather than make it a factor."""
    meant = [text for text in cells.texts if not is_missing_mark(text)]
    half = cells.among(set(meant)).sum() / 2
    if cells.among(dates := set(filter(looks_like_date, meant))).sum() > half:
        raise ValueError(
            f"column {name!r} holds dates such as {min(dates)} that are not all valid, or whose day, month and year "
            "cannot be told apart. Write them as 2020-01-31, or if the year comes last, read the file with "
            "dayfirst=True or False (--dayfirst, --no-dayfirst)."
        )
    if meant and cells.among(set(filter(NUMBER_LIKE.fullmatch, meant))).sum() >= half and not are_bands(meant):
        others = cells.among(set(cells.texts) - set(numbers))
        remedy = f"Mend those cells or leave them empty; if it is a factor, write C({in_formula(name)})."
        refuse(others, frame, f"column {name!r} holds numbers, but has text", remedy, cells.rows(cells.texts))


def _from_text(frame: pd.DataFrame, name: str, column: pd.Series, is_factor: bool) -> _CheckedColumn:
    cells = Cells.of(column)
    numbers = _plain_numbers(cells.texts)
    stored = {number if abs(number) < 2**63 else float(number) for number in numbers.values()}  # as a column has them
    would_merge_levels = is_factor and len(stored) < len(numbers)
    if len(numbers) == len(cells.texts) and not would_merge_levels:
        return _from_typed(cells.rows(list(numbers.values())))
    if not is_factor:
        if (dates := to_dates(cells.texts)) is not None:
            return _from_typed(cells.rows(dates))
        _refuse_spoilt(frame, name, cells, numbers)
    return _CheckedColumn(pd.Categorical(cells.rows(cells.texts)))


def _from_typed(column: pd.Series) -> _CheckedColumn:
    if column.dtype.kind == "M":
        return _CheckedColumn(((pd.to_datetime(column, utc=True) - _EPOCH) / _DAY).to_numpy(float), "dates")
    if column.dtype.kind == "m":
        return _CheckedColumn((column / _DAY).to_numpy(float), "durations")
    if not isinstance(column.dtype, np.dtype) and column.hasnans:  # pandas' own types have their own missing value
        return _CheckedColumn(column.to_numpy(float, na_value=np.nan))
    return _CheckedColumn(column.to_numpy(np.int64 if column.dtype.kind in "biu" else float))


def _converted(frame: pd.DataFrame, name: str, column: pd.Series, is_factor: bool) -> _CheckedColumn:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _CheckedColumn(column.array)
    if column.dtype == object:
        column = column.infer_objects()
        if pd.api.types.infer_dtype(column) == "boolean":
            column = column.astype("boolean")
    return _from_typed(column) if column.dtype.kind in "biufmM" else _from_text(frame, name, column, is_factor)


def _as_time(frame: pd.DataFrame, name: str, column: _CheckedColumn) -> _CheckedColumn:
    if column.kind or not isinstance(values := column.values, np.ndarray):
        return column
    if (dates := unpacked(values)) is None:
        return column
    what = f"column {name!r} holds dates as yyyymmdd, but has one that is not valid"
    refuse(dates.isna() & np.isfinite(values), frame, what, "Mend those rows.", values)
    return _from_typed(pd.Series(dates))


def _complete_rows(
    frame: pd.DataFrame,
    columns: Mapping[str, _CheckedColumn],
    dropna: bool,
    imputable: Collection[str] = (),
    impute: bool = False,
) -> tuple[np.ndarray, list[str]]:
    """Which rows have every value, and which columns lack some. Those that are to be imputed do not count."""
    complete, gaps = np.ones(len(frame), bool), []
    for name, (values, _) in columns.items():
        if (missing := pd.isna(values)).any() and not (impute and name in imputable):
            if not dropna:
                remedy = "Fill them in, or drop those rows with dropna=True (--dropna)."
                if name in imputable:
                    remedy += " Or have fit draw them, with impute=20 (--impute 20)."
                elif impute:
                    remedy += " Only covariates are imputed, and no response, group, offset or weight."
                refuse(missing, frame, f"column {name!r} has missing values", remedy)
            complete &= ~missing
            gaps.append(name)
        if values.dtype.kind == "f":
            refuse(np.isinf(values), frame, f"column {name!r} is infinite", "Mend or remove those rows.")
    if not complete.any():
        raise ValueError(
            f"no rows are left: each has a missing value in {', '.join(gaps)}" if gaps else "the data have no rows"
        )
    return complete, gaps


def _file_doubts(name: str, given: pd.Series, uses: Uses) -> Iterator[str]:
    if doubt := doubt_about(given):
        is_so_used = {
            "any": name not in uses.as_they_are,
            "factor": name in uses.factors and name not in uses.events,
            "event": name == uses.coded_event,
        }
        if is_so_used[doubt.use]:
            yield f"column {name!r} {doubt.text}"


def _doubts(name: str, given: pd.Series, column: _CheckedColumn, uses: Uses) -> Iterator[str]:
    """Each way in which the column may mean something else than it is taken for."""
    yield from _file_doubts(name, given, uses)
    if name in uses.events and name not in uses.covariates:
        return
    if isinstance(column.values, pd.Categorical):
        levels = column.values.remove_unused_categories().categories.tolist()
        yield from level_doubts(name, levels, uses.labels)
        if given.dtype != "category" and name not in uses.factors and not are_bands(levels):
            texts = [level for level in levels if level not in _plain_numbers([level])]
            if 0 < len(texts) < len(levels) / 2:
                yield (
                    f"column {name!r} holds {texts[0]!r} among its numbers. If that means missing, empty those cells. "
                    f"If the column is a factor, write C({in_formula(name)})."
                )
    elif not column.kind and name not in uses.as_they_are:
        if name in uses.times or name in uses.subtracted:
            yield from packing_doubts(name, column.values)
        if name in uses.covariates and name not in uses.factors:
            yield from code_doubts(name, column.values)


def _with_stand_ins(table: Table, names: Collection[str], subjects: str | None) -> Table:
    """The table with each missing cell marked, and for now filled with a value that was seen: one for each subject."""
    frame, count = table.frame, len(table.frame)
    subject = pd.factorize(frame[subjects])[0] if subjects else np.arange(count)
    imputed = {name: rows for name in frame if name in names and len(rows := np.flatnonzero(frame[name].isna()))}
    for name, rows in imputed.items():
        if not len(known := np.flatnonzero(frame[name].notna())):
            raise ValueError(f"column {name!r} has no values, so it cannot be imputed. Remove it from the formula.")
        sources = np.arange(count)
        sources[rows] = known[subject[rows] % len(known)]
        frame = frame.assign(**{name: frame[name].array[sources]}).astype(frame.dtypes)
    readings = [f"{name} is imputed in {len(rows):,} of {count:,} rows" for name, rows in imputed.items()]
    return table._replace(frame=frame, imputed=imputed, readings=(*readings, *table.readings))


def checked_table(data: Data, names: Iterable[str], uses: Uses, dropna: bool = False, impute: bool = False) -> Table:
    frame, rules = as_frame(data), rules_of(data)
    require_within(len(frame), MOST_ROWS, "the data have too many rows", "Merge like rows, and give weights.")
    given, converted = {}, {}
    for name in names:
        given[name] = frame[find_column(frame, name)]
        converted[name] = _converted(frame, name, given[name], name in uses.factors)
    if rules > 1:
        converted |= {name: _as_time(frame, name, converted[name]) for name in converted if name in uses.times}
    needed = {name: column for name, column in converted.items() if name not in uses.open_ended}
    complete, gaps = _complete_rows(frame, needed, dropna, uses.imputable, impute)
    columns = {name: column.values[complete] for name, column in converted.items()}
    for name, values in columns.items():
        for doubt in _doubts(name, given[name], converted[name]._replace(values=values), uses):
            refuse_ambiguous(rules, doubt)
        if isinstance(values, pd.Categorical) and not values.ordered:  # a comparison may name a level that no row has
            columns[name] = values.remove_unused_categories()
    readings = [f"{name} holds {column.kind}, counted in days" for name, column in converted.items() if column.kind]
    if dropped := int((~complete).sum()):
        readings.append(f"{dropped} of {len(frame)} rows were dropped for missing values in {', '.join(gaps)}")
    table = Table(
        frame=frame_of(columns, frame.index[complete] if dropped else frame.index),
        dates=frozenset(name for name, column in converted.items() if column.kind == "dates"),
        readings=tuple(readings),
        dropped=dropped,
        durations=frozenset(name for name, column in converted.items() if column.kind == "durations"),
        rules=rules,
        kept=np.flatnonzero(complete) if dropped else None,
    )
    return _with_stand_ins(table, uses.imputable, uses.subjects) if impute else table


def _fitted_level(name: str, value: object, levels: Mapping[str, object], numbers: Mapping[str, float]) -> object:
    """The fitted level that a new value names, by its text or else by its number. A new level stays as it is."""
    label = level_label(value)
    if isinstance(value, str):
        if label in levels or (label := tidy(label)) in levels:
            return levels[label]
        if label in MISSING:
            return None
    number = _plain_numbers([label]).get(label)
    # 007 and 07 may be two groups. But a file's reader makes both the number 7, and a level 7 may be asked for as 7.0.
    alike = [text for text, own in numbers.items() if own == number]
    if isinstance(value, str):
        alike = [text for text in alike if not isinstance(levels[text], str)]
    if len(alike) > 1:
        raise ValueError(f"in column {name!r}, the number {value} may be any of the levels {alike}. Give it as text.")
    return levels[alike[0]] if alike else levels.get(label, label)


def _as_fitted_factor(name: str, column: pd.Series, fitted: pd.Series) -> pd.Categorical:
    known = pd.Categorical(fitted)
    levels = {level_label(level): level for level in known.categories}
    codes, distinct = pd.factorize(column)
    numbers = _plain_numbers(levels)
    found = [_fitted_level(name, value, levels, numbers) for value in distinct.tolist()]
    every = pd.Index(list(dict.fromkeys([*known.categories, *(level for level in found if level is not None)])))
    return pd.Categorical.from_codes(np.append(every.get_indexer(found), -1)[codes], every, ordered=known.ordered)


def conformed(data: Data, fitted: Table, names: Iterable[str], groups: Collection[str] = ()) -> Table:
    """New rows, with each column read as the fitted one was. Only `groups` may have levels that it lacks."""
    frame, columns = as_frame(data, "newdata"), {}
    for name in names:
        given, own = frame[find_column(frame, name)], fitted.frame[name]
        if own.dtype == "category":
            values = _as_fitted_factor(name, given, own)
            known, new = own.cat.categories, values.categories[len(own.cat.categories) :]
            if name in groups and len(new):  # then only a fitted level in another spelling is refused
                new = new[new.map(spelling_of).isin(known.map(spelling_of))]
            refuse_new_levels(values.isin(new), frame, name, given, known)
            columns[name] = _CheckedColumn(values)
            continue
        if isinstance(given.dtype, pd.CategoricalDtype):
            frame = frame.assign(**{str(given.name): given.astype(object)})
        column = columns[name] = _converted(frame, name, frame[find_column(frame, name)], name in groups)
        if isinstance(column.values, pd.Categorical):
            if name not in groups:
                raise ValueError(f"column {name!r} was numeric in the fitted data, but now holds {given.iloc[0]!r}")
            columns[name] = _CheckedColumn(_as_fitted_factor(name, given, own))
        elif column.kind and name not in (fitted.dates if column.kind == "dates" else fitted.durations):
            raise ValueError(f"column {name!r} holds {column.kind}, but did not in the fitted data. Give it as it was.")
    _complete_rows(frame, columns, dropna=False)
    new = pd.DataFrame({name: column.values for name, column in columns.items()}, frame.index)
    return Table(new, fitted.dates & set(columns), rules=fitted.rules)  # a fit's own data have dates as days
