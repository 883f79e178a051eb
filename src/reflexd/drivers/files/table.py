"""A text table as a recording: which column is the time, which are markers, which are channels."""

import re
from pathlib import Path

import numpy as np

from reflexd.core.errors import InputError, suggest
from reflexd.core.recording import RecordedStream, Recording, TableOptions
from reflexd.core.stream import Array, Chunk, Event, StreamInfo
from reflexd.drivers.files import exports
from reflexd.drivers.files.columns import Column, read_columns
from reflexd.drivers.files.limits import check_stream
from reflexd.drivers.files.names import TIME_UNITS, distinct, split_unit, tidy_name, tidy_unit
from reflexd.drivers.files.numbers import clock, is_missing
from reflexd.drivers.files.sheet import Sheet, find_sheet
from reflexd.drivers.files.text import read_text, settle
from reflexd.drivers.files.timing import even_times, nominal_rate, period_of

_TIME = re.compile(
    r"(?:(?:abs|lsl|unix|elapsed|sample|date)[ _]?)?"
    r"(?:t|time(?:[ _]?stamps?)?|times|zeit|temps|tiempo|tempo|tijd|elapsed)"
    rf"(?:[ _/,]*(?:in )?({'|'.join(TIME_UNITS)}))?"
)
_MARKER = re.compile(r"(?:marker|event|trigger|stim|annotation|label)s?[ _]?(?:\d+|channel|id)?")
_COUNTER = re.compile(r"|#|index|row|unnamed: 0|sample[ _]?(?:index|number|count)?|(?:sub )?frame")
_SLOWEST_BARE_S = 0.2
"""Without a unit, a longer step could as well be in milliseconds."""


def read_table(path: Path, name: str, options: TableOptions) -> Recording:
    text = read_text(path, options.encoding)
    if exports.is_cyton_log(text.lines):
        from reflexd.drivers.files.cyton_log import read_cyton_log

        return read_cyton_log(text.lines, name)
    sheet = find_sheet(text, options.separator)
    pairs = [split_unit(cell) for cell in sheet.header]
    names = [label for label, _ in pairs]
    units = [unit or below for (_, unit), below in zip(pairs, sheet.units, strict=True)]
    units = ["" if not unit.strip("-=_:+") else unit for unit in units]
    markers = [i for i, label in enumerate(names) if _MARKER.fullmatch(label.casefold())]
    warnings: list[str] = []
    columns = read_columns(sheet, options.decimal, markers, warnings)

    export = exports.recognise(sheet.title, names)
    time, time_unit = _time_column(sheet, names, units, options)
    t, rate_hz = _times(sheet, columns, time, time_unit, options, export.rate_hz, warnings)
    events = [e for i in markers if not units[i] for e in _events(sheet, columns[i], t)]

    kept = []
    for i, (label, column) in enumerate(zip(names, columns, strict=True)):
        if i == time or (i in markers and not units[i]) or export.ignores(label):
            continue
        if isinstance(column, list):
            if clock(column[0]) is None:
                warnings.append(f'column "{label or i + 1}" holds text, and was left out.')
        elif not _is_bookkeeping(label, column, any(names)):
            kept.append(i)
    if not kept:
        raise InputError(
            "it has no column of numbers besides the time. If it should, name the separator, "
            f"such as {settle('separator', ';')}."
        )
    info = StreamInfo(
        name,
        distinct([text.certain(names[i]) for i in kept]),
        tuple(tidy_unit(text.certain(units[i])) or export.unit(names[i]) for i in kept),
        rate_hz,
        export.type,
    )
    chunk = Chunk(t, np.column_stack([columns[i] for i in kept]))
    stream = RecordedStream.in_memory(info, chunk)
    return Recording(name, (stream,), tuple(sorted(events)), warnings=tuple(warnings))


def _is_bookkeeping(label: str, column: Array, headed: bool) -> bool:
    """A row counter, or the empty column that a stray separator makes."""
    if not label and np.isnan(column).all():
        return True
    counts = len(column) > 1 and bool(np.mean(np.diff(column) == 1) > 0.9)
    return headed and counts and bool(_COUNTER.fullmatch(label.casefold()))


def _time_column(
    sheet: Sheet, names: list[str], units: list[str], options: TableOptions
) -> tuple[int | None, str]:
    """Where the time is, and the unit that its header states."""
    folded = [name.casefold() for name in names]
    found = {}
    for i, name in enumerate(folded):
        match = _TIME.fullmatch(name)
        if name in TIME_UNITS and len(name) > 3:
            found[i] = name
        elif match and name != "tms":
            found[i] = match[1] or units[i].casefold()
    if options.time_column is None:
        best = min(found, key=lambda i: len(folded[i]) == 1, default=None)
        return best, "" if best is None else found[best]
    wanted = tidy_name(options.time_column).casefold()
    for i, name in enumerate(folded):
        if wanted in (name, tidy_name(sheet.header[i]).casefold(), name or f"ch{i + 1}"):
            return i, found.get(i, units[i].casefold())
    raise InputError(
        f'time_column: it has no column "{options.time_column}". '
        f"{suggest(options.time_column, distinct(names))}"
    )


def _times(
    sheet: Sheet,
    columns: list[Column],
    time: int | None,
    unit: str,
    options: TableOptions,
    declared_hz: float | None,
    warnings: list[str],
) -> tuple[Array, float]:
    rate_hz = options.rate_hz or declared_hz
    check_stream("table", 0, rate_hz or 0)
    if time is None:
        if rate_hz is None:
            raise InputError(
                f"no column is called time. Name the one that is, with "
                f"{settle('time_column', 'NAME')}, or give the rate: {settle('rate_hz', '250')}."
            )
        return np.arange(len(columns[0])) / rate_hz, rate_hz
    column = columns[time]
    if isinstance(column, list):
        stamps, scale = _clock_times(column), 1.0
    else:
        stamps, scale = column, TIME_UNITS.get(options.time_unit or unit, 0.0)
    if not np.isfinite(stamps).all():
        row = int(np.flatnonzero(~np.isfinite(stamps))[0])
        raise InputError(
            f'line {sheet.numbers[row]} has no valid time in column "{sheet.header[time]}". '
            f"Mend it, or name another column with {settle('time_column', 'NAME')}."
        )
    since = stamps - stamps[0]
    step = period_of(since) if len(since) > 1 else 0.0
    if not step or np.mean(np.diff(since) < 0) > 0.6:
        if rate_hz is None:
            raise InputError(
                f'the times in column "{sheet.header[time]}" do not rise, so they give no rate. '
                f"Sort or export them again, or give the rate: {settle('rate_hz', '250')}."
            )
        return np.arange(len(since)) / rate_hz, rate_hz
    scale = scale or _guessed_scale(float(stamps[0]), step, rate_hz, sheet.header[time])
    since *= scale
    measured_hz = nominal_rate(since, step * scale)
    if rate_hz and abs(measured_hz / rate_hz - 1) > 0.1:
        warnings.append(
            f"its times give {measured_hz:g} Hz, not {rate_hz:g} Hz, and were not used."
        )
        return np.arange(len(since)) / rate_hz, rate_hz
    check_stream("table", 0, rate_hz or measured_hz)
    t, gaps = even_times(since, rate_hz or measured_hz)
    if gaps:
        warnings.append(f"gaps in its times, where samples were lost or the clock was set: {gaps}.")
    return t - t[0], rate_hz or measured_hz


def _clock_times(cells: list[str]) -> Array:
    seconds = np.array([clock(cell) for cell in cells], dtype=float)
    # Without a date, the time starts again at midnight; without hours, on the hour.
    wrap = 86400 if cells[0].count(":") > 1 else 3600
    return seconds + wrap * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -0.9 * wrap)


def _guessed_scale(first: float, step: float, rate_hz: float | None, header: str) -> float:
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        is_unix_time = 1e9 < first * scale < 4e9 and 1e-6 < step * scale < _SLOWEST_BARE_S
        if (0.5 < step * scale * rate_hz < 2) if rate_hz else is_unix_time:
            return scale
    if step < _SLOWEST_BARE_S or rate_hz:
        return 1.0
    raise InputError(
        f'column "{header}" has no unit and rises by {step:.4g} a row, which may be seconds, '
        f"milliseconds or microseconds. Say which: {settle('time_unit', 'ms')}."
    )


def _events(sheet: Sheet, column: Column, t: Array) -> list[Event]:
    """An event wherever a marker column takes a new value other than 0 or nothing."""
    if isinstance(column, list):
        labels = ["" if is_missing(cell) or cell.strip() == "0" else cell for cell in column]
        return [
            Event(float(t[i]), tidy_name(sheet.text.certain(label)))
            for i, label in enumerate(labels)
            if label and (i == 0 or label != labels[i - 1])
        ]
    codes = np.nan_to_num(column)
    onsets = np.flatnonzero((codes != 0) & (codes != np.append(0, codes[:-1])))
    return [Event(float(t[i]), f"{codes[i]:.12g}") for i in onsets]
