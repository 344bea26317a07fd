"""A text file or a workbook, as rows of text."""

import codecs
import csv
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from statistics import median_high

from lambdaloop.errors import InputError
from lambdaloop.identify.cells import Kind, kind_of

MAX_BYTES = 10**9
MAX_ROWS = 20_000_000
HEAD_ROWS = 1000  # the layout is worked out from these
_HEAD_BYTES = 1 << 20
_SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Between spaces, a quoted name is one cell, and so is a name with its unit or a time with its zone.
_WORD = re.compile(
    r'"([^"]*)"|(Bad Input|No Data|I/O Timeout'
    r"|\S+(?: (?:[AaPp][Mm]|UTC|[+-]\d\d:\d\d)(?!\S))*(?:(?<![)\]]) [(\[][^)\]]*[)\]])?)"
)
# These would hide a name, and would command the terminal on which a message quotes them.
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f]")

Row = list[str]
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Source:
    """`rows` reads from the top at each call, one row for each line."""

    rows: Callable[[Progress], Iterator[Row]]
    separator: str = ""
    notes: tuple[str, ...] = ()

    def head(self) -> list[Row]:
        rows = islice(self.rows(lambda done, total: None), HEAD_ROWS)
        return [[cell.strip() for cell in row] for row in rows]


def open_source(path: Path, sheet: str | None) -> Source:
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file. Name a saved export.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError("it is larger than the limit of 1 GB. Export only the time of the test.")
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(path, sheet)
    if sheet is not None:
        raise InputError("it is not a workbook. Leave --sheet out.")
    encoding = _encoding(start)
    text = start.decode(encoding, "replace").rstrip("\0")
    if not text.strip():
        raise InputError("it is empty.")
    if len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text)) > 0.01 * len(text) + 1:
        raise InputError("it is a binary file. Export the trend as CSV or xlsx.")
    lines = [_CONTROL.sub("", line) for line in re.split(r"\r\n?|\n", text)[:HEAD_ROWS][-200:]]
    separator = max(_SEPARATORS, key=lambda each: _share_of_values(lines, each))
    width = median_high(len(row) for row in _split(lines, separator))

    def rows(progress: Progress) -> Iterator[Row]:
        size = path.stat().st_size
        with path.open("rb") as file, TextIOWrapper(file, encoding, "replace") as lines:
            batch = _with_whole_headings(lines.readlines(1 << 18), separator)
            while batch:
                if _CONTROL.search("".join(batch)):
                    batch = [_CONTROL.sub("", line) for line in batch]
                yield from _split(batch, separator, width)
                progress(file.tell(), size)
                batch = lines.readlines(1 << 18)

    return Source(rows, separator)


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.3 * len(start) and start.count(0) < 0.55 * len(start):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        # One degree sign fits many code pages; only whole words of other letters say otherwise.
        words = b" ".join(re.findall(rb"[^\n]*[\x80-\xff]{4}[^\n]*", start[:20_000]))
        guess = from_bytes(words).best() if words else None
        return guess.encoding if guess else "cp1252"
    return "utf-8"


def _with_whole_headings(lines: list[str], separator: str) -> list[str]:
    """Join a row near the top that has line breaks in quotes. Blank lines keep the count."""
    for first, line in enumerate(lines[:50]):
        if lines[first].count('"') % 2 and re.search(rf'(^|[{separator}])"[^"]*$', line):
            odd = (i for i, later in enumerate(lines[: first + 30]) if later.count('"') % 2)
            last = next((i for i in odd if i > first), first)
            joined = " ".join(part.rstrip("\n") for part in lines[first : last + 1])
            lines[first : last + 1] = [""] * (last - first) + [joined]
    return lines


def _split(lines: Iterable[str], separator: str, width: int = 0) -> Iterator[Row]:
    """A line is a row whatever its quotes, so that one stray quote cannot swallow the file."""
    for line in lines:
        line = line.rstrip("\n").replace(" -> ", separator)  # a serial monitor's time stamp
        if separator == _SPACES:
            row = [quoted or plain for quoted, plain in _WORD.findall(line)]
            # In columns that are lined up, a single space may lie within a cell.
            wide = re.split(r"\s{2,}", line.strip()) if len(row) > width else row
            yield wide if len(wide) == width else row
        elif '"' not in line or len(line) > csv.field_size_limit():
            yield line.split(separator)
        else:
            row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            # A spreadsheet that expects another separator saves each row as one quoted cell.
            yield next(csv.reader(row, delimiter=separator)) if len(row) == 1 else row


def _share_of_values(lines: list[str], separator: str) -> float:
    """How much of the text comes out as numbers and times, in rows of two cells or more."""
    rows = list(_split((line[:2000] for line in lines), separator))
    values = sum(
        len(cell.replace(" ", "")) + 1
        for row in rows
        for cell in row
        if len(row) > 1 and kind_of(cell.strip()) in (Kind.NUMBER, Kind.STAMP)
    )
    # Spaces must do clearly better, as they also cut up times and names.
    return values * (0.9 if separator == _SPACES else 1)


def _workbook(path: Path, sheet: str | None) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
                    raise InputError("it unpacks to more than the limit of 1 GB. Export less.")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f'it has no sheet "{sheet}", only {", ".join(book.sheet_names)}.')
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"it is not a readable workbook ({error}). Save it as CSV.") from None
    if sheet is None:
        filled = [name for name, cells in sheets.items() if cells.height and cells.width > 1]
        tables = [name for name in filled if sheets[name].height > 12] or filled
        if not tables:
            raise InputError("it is empty.")
        if len(tables) > 1:
            raise InputError(f"it has the sheets {', '.join(tables)}. Choose one with --sheet.")
        sheet = tables[0]
    cells = sheets[sheet]
    margin = [""] * (cells.start[1] if cells.start else 0)

    def rows(progress: Progress) -> Iterator[Row]:
        for done, row in enumerate(cells.iter_rows() if cells.height else ()):
            yield margin + [_as_text(value) for value in row]
            if not done % 10_000:
                progress(done, cells.height)

    return Source(rows, notes=(f'Read the sheet "{sheet}".',) if len(sheets) > 1 else ())


def _as_text(value: object) -> str:
    if isinstance(value, date | datetime | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return (
        str(value).removesuffix(".0") if isinstance(value, float) else _CONTROL.sub("", str(value))
    )
