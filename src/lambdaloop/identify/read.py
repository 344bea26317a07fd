"""From a trend export to a Record. Whatever is assumed or skipped goes into its notes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lambdaloop.errors import InputError, positive
from lambdaloop.identify import columns, timeline
from lambdaloop.identify.cells import Cells, Kind, decimal_marks, numbers, unit_of
from lambdaloop.identify.columns import Clock, Signal
from lambdaloop.identify.record import Record
from lambdaloop.identify.source import Progress, open_source
from lambdaloop.identify.stamps import (
    DATE_ORDERS,
    DAY,
    Stamps,
    read_stamps,
    unwrap,
    without_clock_changes,
)
from lambdaloop.identify.table import Column, Table, find_table
from lambdaloop.sampling import Array
from lambdaloop.text import counted

_DECIMALS = {"point": ".", "comma": ","}
_PLACEHOLDERS = (-999, -999.9, -999.25, -9999, -99999, -32768, 9999, 99999)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a user may say about a file. A column is a name, or a number from 1 as text."""

    pv: str | None = None
    out: str | None = None
    time: Sequence[str] = ()
    period: float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for option, value, allowed in (
            ("time-unit", self.time_unit, timeline.TIME_UNITS),
            ("date-order", self.date_order, DATE_ORDERS),
            ("decimal", self.decimal, _DECIMALS),
        ):
            if value is not None and value not in allowed:
                raise InputError(f'--{option} is "{value}". Use one of {", ".join(allowed)}.')
        if self.period is not None:
            positive("--period", self.period)
            if self.time:
                raise InputError("Give --period or --time-column, not both.")


class _Rows(NamedTuple):
    """Rows under one clock. `values` has the output and the measurement side by side."""

    stamps: Stamps
    values: Array
    lines: Cells


def read_record(
    path: Path, reading: Reading | None = None, *, progress: Progress = lambda done, total: None
) -> Record:
    """The record in a file, with its times counted from the first row."""
    reading = reading or Reading()
    try:
        return _Reader(find_table(open_source(path, reading.sheet)), reading).record(progress)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self.notes = list(table.source.notes)
        self.marks = decimal_marks(cell for column in table.columns for cell in column.sample[:300])
        self.cells: dict[Column, Cells] = {}
        self.lines: Cells = np.empty(0)

    def record(self, progress: Progress) -> Record:
        out, pv = self._signals()
        wanted = {c for s in (out, pv) for c in (s.values, s.quality, s.tags, *s.clock) if c}
        self.cells, self.lines, astray = self.table.read(wanted, progress)
        if len(astray) > 0.05 * len(self.lines) + 5:
            raise InputError(
                f"line {astray[0]}: it has more or fewer cells than the other rows, as have "
                f"{len(astray) - 1:,} more. Export again with semicolons between the cells."
            )
        self._skipped("with too many or too few cells", astray)
        if out.tags:
            out, pv = self._tags(out)
        clocks = " and ".join(map(str, dict.fromkeys(out.clock + pv.clock)))
        timing = f"the time from {clocks}" if clocks else f"a row each {self.reading.period:g} s"
        taken = f"Took the output from {out}, the measurement from {pv}, and {timing}."
        self.notes.insert(0, taken)
        time, values = self._merged(self._groups(out, pv))
        steps = np.diff(time[np.isfinite(values[:, 1])])
        if len(steps) > 20 and steps.max() > 20 * np.quantile(steps, 0.9) > 0:
            self.notes.append(f"The longest gap in the measurement is {steps.max():g} s.")
        notes = tuple(dict.fromkeys(self.notes))
        return Record(time, *values.T, notes=notes, out_name=out.name, pv_name=pv.name)

    def _signals(self) -> tuple[Signal, Signal]:
        table, reading = self.table, self.reading
        found = columns.find_clocks(table)
        clocks = columns.asked_clocks(table, reading.time, found) if reading.time else found
        asked = {"out": reading.out, "pv": reading.pv}
        timed = {column for clock in clocks + found for column in clock}
        by_id = any(columns.numbers_tags(column, asked.values()) for column in table.columns)
        numbered = [None if by_id else columns.by_number(table, name) for name in asked.values()]
        long = None if any(numbered) else columns.tag_columns(table, asked.values(), timed)
        if not all(numbered):
            self.notes += columns.check_header(table)
        chosen = (
            dict.fromkeys(asked, long[1]) if long else columns.find_columns(table, asked, timed)
        )
        if reading.period is not None:
            clocks = []
        elif not clocks:
            if not (leading := columns.leading_time(table, chosen.values())):
                raise InputError(
                    "no column is plainly the time. Name it with --time-column, or give the "
                    "seconds between rows with --period."
                )
            clocks = [leading]
        signals = []
        for role, values in chosen.items():
            clock = columns.clock_of(values, clocks, table) if clocks else ()
            if reading.time and found and not any(values in each for each in found):
                self._check_clock(values, clock, found)
            quality = columns.quality_of(values, table, anywhere=bool(long))
            name = values.name or role
            signals.append(Signal(name, values, clock, quality, long[0] if long else None))
        if above := table.first_row - bool(table.header):
            self.notes.append(f"Skipped {counted(above, 'line')} above the data.")
        return signals[0], signals[1]

    def _check_clock(self, values: Column, clock: Clock, found: list[Clock]) -> None:
        """Hold the time that was asked for against the one that the file gives this column."""
        own = columns.clock_of(values, found, self.table)
        between = range(*sorted((clock[0].index, own[0].index)))
        apart = any(self.table.columns[i].kind is Kind.NUMBER for i in between[1:])
        if own[0].kind is clock[0].kind and apart and own[-1].sample != clock[-1].sample:
            raise InputError(
                f"{values} has its own time in {own[0]}. Leave --time-column out, or give both."
            )
        unit = timeline.named_unit(clock[0].title)
        if (
            own[0].kind is Kind.STAMP
            and clock[0].kind is Kind.NUMBER
            and not self.reading.time_unit
        ):
            texts = [" ".join(parts) for parts in zip(*(c.sample for c in own[:2]), strict=False)]
            stamps = read_stamps(
                np.array(texts), np.arange(len(texts)), self.reading.date_order, 60
            )
            span = np.nanmax(stamps.seconds) - np.nanmin(stamps.seconds)
            counts = np.ptp(columns.sample_numbers(clock[0]))
            if unit and span > 120 and not 0.5 < counts * unit / span < 2:
                raise InputError(f"{clock[0]} disagrees with {own[0]}. Leave --time-column out.")

    def _tags(self, signal: Signal) -> tuple[Signal, Signal]:
        assert signal.tags
        tags = [tag for tag in dict.fromkeys(self.cells[signal.tags]) if tag and tag[0] != "$"]
        asked = {"out": self.reading.out, "pv": self.reading.pv}
        places = columns.choose(asked, [[tag] for tag in tags], [f'"{t}"' for t in tags], "tag", {})
        if places["out"] == places["pv"]:
            raise InputError(f'the output and the measurement are both "{tags[places["pv"]]}".')
        return replace(signal, name=tags[places["out"]]), replace(signal, name=tags[places["pv"]])

    def _groups(self, out: Signal, pv: Signal) -> list[_Rows]:
        """One group if the signals share their rows and their clock; otherwise one each."""
        everything = np.ones(len(self.lines), bool)
        rows = [self.cells[s.tags] == s.name if s.tags else everything for s in (out, pv)]
        values = np.column_stack(
            [self._values(out, rows[0], is_output=True), self._values(pv, rows[1], is_output=False)]
        )
        # Tags that take turns share a clock, which shows a clock change even to a quiet tag.
        in_turns = np.count_nonzero(np.diff(rows[0][rows[0] | rows[1]])) > 1
        if out.clock == pv.clock and (not out.tags or (in_turns and out.clock)):
            return [self._timed(out.clock, rows[0] | rows[1], values)]
        return [
            self._timed(signal.clock, rows[i], np.where(np.arange(2) == i, values, np.nan))
            for i, signal in enumerate((out, pv))
        ]

    def _numbers(self, column: Column, rows: Cells) -> Array:
        mark = _DECIMALS.get(self.reading.decimal or "")
        return numbers(self.cells[column][rows], self.lines[rows], mark, self.marks)

    def _values(self, signal: Signal, rows: Cells, *, is_output: bool) -> Array:
        cells, lines = self.cells[signal.values][rows], self.lines[rows]
        values = self._numbers(signal.values, rows)
        odd = np.isin(values, _PLACEHOLDERS) | (np.abs(values) > 1e20)
        if odd.any() and len(rest := values[np.isfinite(values) & ~odd]):
            reach = max(float(np.ptp(rest)), 100)
            values[odd & ((values < rest.min() - reach) | (values > rest.max() + reach))] = np.nan
        unread = np.isnan(values) & (cells != "")
        if unread.any():
            examples = ", ".join(
                f'"{cell[:20]}"' for cell, _ in Counter(cells[unread]).most_common(3)
            )
            self._skipped(f"with no value for {signal} ({examples})", lines[unread])
        if signal.quality:
            bad = _bad_quality(self.cells[signal.quality][rows]) & np.isfinite(values)
            self._skipped(f"marked bad in {signal.quality}", lines[bad])
            values[bad] = np.nan
        if is_output:
            self._note_hidden_moves(values, cells != "", lines)
        if np.isnan(values).all():
            raise InputError(f"{signal} holds no good numbers.")
        if empty := int((cells == "").sum()):
            self.notes.append(f"Passed over {counted(empty, 'empty cell')} in {signal}.")
        result = np.full(len(rows), np.nan)
        result[rows] = values
        return result

    def _note_hidden_moves(self, values: Array, filled: Cells, lines: Cells) -> None:
        values, lines = values[filled], lines[filled]
        good = np.flatnonzero(np.isfinite(values))
        moves = np.abs(np.diff(values[good]))
        for at in good[1:][(np.diff(good) > 1) & (moves > 0.3 * moves.max(initial=0))][:1]:
            self.notes.append(
                f"The output moved while it was bad, just before line {lines[at]}. If the move "
                "was earlier than its first good value, the true delay is longer by that much."
            )

    def _timed(self, clock: Clock, rows: Cells, values: Array) -> _Rows:
        """The rows that have a time, oldest first."""
        stamps, values, lines = self._stamps(clock, rows), values[rows], self.lines[rows]
        timed = np.isfinite(stamps.seconds)
        lost = ~timed & np.isfinite(values).any(axis=1)
        if not np.isfinite(values[timed]).any() or lost.sum() > max(0.1 * timed.sum(), 5):
            first = np.argmax(lost)
            raise InputError(
                f'line {lines[first]}: cannot read the time "{self.cells[clock[0]][rows][first]}" '
                f"in {clock[0]}, nor that of {lost.sum() - 1:,} more rows. Choose another with "
                "--time-column, or give --period."
            )
        if timed.sum() > 20 and len(np.unique(stamps.seconds[timed])) < 3:
            raise InputError(
                f"the time in {clock[0]} hardly changes. Choose another with --time-column, or "
                "give --period."
            )
        self._skipped("with no time", lines[lost])
        order = np.flatnonzero(timed)
        if timeline.newest_first(stamps.seconds[order]):
            order = order[::-1]
            self.notes.append("The newest row comes first.")
        self.notes += stamps.notes
        others = tuple(each[order] for each in stamps.other_readings)
        stamps = replace(stamps, seconds=stamps.seconds[order], other_readings=others)
        return _Rows(stamps, values[order], lines[order])

    def _stamps(self, clock: Clock, rows: Cells) -> Stamps:
        if not clock:
            return Stamps(np.arange(rows.sum()) * float(self.reading.period or 0))
        first = clock[0]
        unit = timeline.TIME_UNITS.get(self.reading.time_unit or "")
        unit = unit or timeline.named_unit(f"{first.title} {unit_of(first.sample[0])}")
        if first.kind is Kind.NUMBER and len(clock) > 1:
            fields = (self._numbers(c, rows) * 60.0 ** (2 - i) for i, c in enumerate(clock))
            return Stamps(unwrap(np.sum(list(fields), axis=0), DAY))
        if first.kind is Kind.NUMBER:
            values = self._numbers(first, rows)
            if not unit and (seconds := timeline.unpacked(values)) is not None:
                return Stamps(seconds, notes=("Read the time as hhmmss.",))
            if not unit:
                unit, meaning = timeline.implied_unit(values, first.title)
                self.notes.append(f"Read the time as {meaning}.")
            return Stamps(values * unit)
        parts = sorted((c for c in clock if c.kind is Kind.STAMP), key=lambda c: not c.has_date)
        text, times = (
            np.strings.replace(self.cells[c][rows], ".", ":")
            if c.is_dotted_clock
            else self.cells[c][rows]
            for c in (parts[0], parts[-1])
        )
        if len(parts) > 1:
            # A date may be written only when it changes, or with a midnight of its own.
            text = text[np.maximum.accumulate(np.where(text != "", np.arange(len(text)), 0))]
            text = np.where(times != "", np.strings.replace(text, "00:00:00", "") + " " + times, "")
        stamps = read_stamps(text, self.lines[rows], self.reading.date_order, unit)
        if len(clock) > len(parts) and not (stamps.seconds % 1 > 0).any():
            return replace(stamps, seconds=stamps.seconds + self._numbers(clock[-1], rows) / 1000)
        return stamps

    def _merged(self, groups: list[_Rows]) -> tuple[Array, Array]:
        clocks, notes = without_clock_changes([g.stamps for g in groups], self.reading.timezone)
        self.notes += notes
        times, values = [], []
        for seconds, group in zip(clocks, groups, strict=True):
            if not group.stamps.dated:  # clocks with no date may begin on either side of midnight
                seconds = seconds - DAY * (seconds[0] - clocks[0][0] > 0.9 * DAY)
                seconds = seconds + DAY * (clocks[0][0] - seconds[0] > 0.9 * DAY)
            both = np.isfinite(group.values).all(axis=1).any()
            for rows in [slice(None)] if both else list(np.isfinite(group.values).T):
                if not len(seconds[rows]):
                    continue
                order, notes = timeline.in_order(
                    seconds[rows], group.values[rows], group.lines[rows]
                )
                self.notes += notes
                time = seconds[rows][order] - clocks[0].min()
                if (finer := timeline.spread(time)) is not None:
                    self.notes.append("Spread rows that share a time stamp evenly over its tick.")
                times.append(time if finer is None else finer)
                values.append(group.values[rows][order])
        time = np.concatenate(times)
        order = np.argsort(time, kind="stable")
        return np.round(time[order] - time.min(), 6), np.concatenate(values)[order]

    def _skipped(self, why: str, lines: Cells) -> None:
        if len(lines):
            rows = counted(len(lines), "row")
            self.notes.append(f"Skipped {rows} {why}, the first at line {lines[0]}.")


def _bad_quality(cells: Cells) -> Cells:
    """Words say so themselves. Codes differ by maker, so the commonest is taken for good."""
    counts = Counter(cells)
    usual = counts.most_common(1)[0][0]
    bad = [
        cell
        for cell in counts
        if re.search("bad|uncertain|invalid|fail|error|questionable", cell, re.I)
        or (cell.isdigit() and usual.isdigit() and cell != usual and counts[cell] < len(cells) / 4)
    ]
    return np.isin(cells, np.array(bad, dtype=cells.dtype))
