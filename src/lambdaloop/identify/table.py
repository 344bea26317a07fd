"""Where the rows of data begin, and what each column is and is called."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise, zip_longest

import numpy as np

from lambdaloop.errors import InputError
from lambdaloop.identify.cells import CLOCK, DATE, Cells, Kind, kind_of, plain, respelled
from lambdaloop.identify.source import MAX_ROWS, Progress, Row, Source
from lambdaloop.identify.timeline import named_unit, words

_TIME_WORDS = {
    *("t", "ts", "time", "timestamp", "timestring", "datetime", "date", "elapsed", "epoch", "utc"),
    *("zeit", "uhrzeit", "datum", "zeitstempel", "temps", "heure", "tiempo", "hora", "fecha"),
    *("tempo", "tijd", "tid", "czas", "время", "时间", "時間"),
}
_VALUES = (Kind.NUMBER, Kind.STAMP)
_NO_VALUE = re.compile(r"bad.*|null|nan?|n/a|none|#.*[a!?]|-+|\?+|no data|i/o timeout", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|%|°.*|deg ?[cf]|\S{1,4}/\S{1,4}|[ckfv-]|m?barg?|k?pa|psig?", re.I)


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    name: str
    headings: tuple[str, ...]  # all that stands above it: a tag, a description, a unit
    unit: str
    kind: Kind
    sample: list[str]

    def __str__(self) -> str:
        place = f"column {self.index + 1}"
        return f'"{self.name}" ({place})' if self.name else place

    @property
    def title(self) -> str:
        return f"{self.name} {self.unit}".strip()

    @cached_property
    def is_dotted_clock(self) -> bool:
        """12.55.06 looks like a date, but no record spans years, nor has a month 55."""
        found = [re.fullmatch(r"[012]?\d\.([0-5]\d)\.([0-5]\d)", cell) for cell in self.sample]
        fields = [each.groups() for each in found if each]
        seconds, minute = {each[1] for each in fields}, max(fields, default=("",))[0]
        return len(fields) > 0.9 * len(found) and (len(seconds) > 3 or minute > "31")

    @property
    def has_date(self) -> bool:
        return self._shows(DATE) and not self.is_dotted_clock

    @property
    def has_clock(self) -> bool:
        return self._shows(CLOCK) or self.is_dotted_clock

    def _shows(self, part: re.Pattern[str]) -> bool:
        return self.kind is Kind.STAMP and any(map(part.search, map(respelled, self.sample[:20])))


@dataclass(frozen=True)
class Table:
    source: Source
    columns: list[Column]
    first_row: int
    header: Row
    width: int  # the cells that a row of data uses

    def read(
        self, wanted: set[Column], progress: Progress
    ) -> tuple[dict[Column, Cells], Cells, Cells]:
        """These columns' cells, their line numbers, and the lines whose cells may be astray."""
        # Between spaces, an empty cell leaves no trace, and the later ones move up.
        fewest = self.width if self.source.separator == " " else 0
        width, text = len(self.columns), np.dtypes.StringDType()
        parts: dict[Column, list[Cells]] = {column: [] for column in wanted}
        lines, astray = [], []
        rows = enumerate(
            islice(self.source.rows(progress), self.first_row, None), self.first_row + 1
        )
        while batch := list(islice(rows, 20_000)):
            if batch[-1][0] > MAX_ROWS + self.first_row:
                raise InputError(f"it has more than the limit of {MAX_ROWS:,} rows. Export less.")
            kept = []
            for line, row in batch:
                if row == self.header or not "".join(row).strip() or row[0].startswith("# "):
                    continue
                if len(row) < fewest or (
                    len(row) > width and Kind.NUMBER in map(kind_of, row[width:])
                ):
                    astray.append(line)
                    row = [""] * width
                kept.append((line, row if len(row) >= width else row + [""] * (width - len(row))))
            lines.append(np.array([line for line, _ in kept], dtype=np.int32))
            for column, cells in parts.items():
                cells.append(np.array([row[column.index].strip() for _, row in kept], dtype=text))
        columns = {column: np.concatenate(cells) for column, cells in parts.items()}
        return columns, np.concatenate(lines), np.array(astray)


def find_table(source: Source) -> Table:
    head = source.head()
    kinds = [[kind_of(cell) for cell in row] for row in head]
    usual, data = _data_rows(kinds)
    # A few numbers in a preamble are not the data if a whole header follows them.
    enough = max(2, 0.6 * sum(kind in _VALUES for kind in usual))
    top = data[min(5, len(data) // 4)]
    # So is a table of the tags' ranges, if the first header to name a time comes after it.
    timed = (i for i in range(data[len(data) // 4]) if _heads_a_time(head[i], usual, enough))
    names = [_names_in(row, usual) for row in head[: max(top, next(timed, 0) + 1)]]
    titled = [i for i, count in enumerate(names) if count >= enough]
    titled = [i for i in titled if head[i] not in head[:i]]
    first = next(i for i in data if i > max(titled, default=-1))
    titled = titled or [i for i, count in enumerate(names[:first]) if count > 1]

    def merit(i: int) -> tuple[bool, bool, int, int]:
        timed = names[i] == max(names) and any(map(is_time_name, head[i]))
        return not _is_units(head[i]), timed, names[i], -i

    at = max(titled, key=merit, default=first)
    header = head[at] if titled else []
    near = [*head[at + 1 : first], *(head[i] for i in titled if i == at - 1)]
    units = next((row for row in near if _is_units(row) or _has_time_unit(row, header)), [])
    while first > at + 1 and _is_failed_sample(head[first - 1]):
        first -= 1
    others = [head[i] for i in range(first) if i != at and (i in titled or i + 1 == at)]
    body = [head[i] for i in range(first, len(head)) if any(kind in _VALUES for kind in kinds[i])]
    filled = sorted(map(_filled, body))[-1 - len(body) // 10]
    length = Counter(map(len, body)).most_common(1)[0][0]
    width = max(filled, min(length, _filled(header)))
    above = [_over_values(_aligned(row, usual, width), usual) for row in (header, units, *others)]
    columns = []
    for i in range(max(width, length, _filled(header))):
        name, unit, *headings = (plain(row[i]) if i < len(row) else "" for row in above)
        sample = [row[i] for row in body if i < len(row) and row[i]]
        kind = _usual_kind(Counter(map(kind_of, sample)))
        columns.append(Column(i, name, (name, *filter(None, headings)), unit, kind, sample))
    return Table(source, columns, first, header, width)


def is_time_name(name: str) -> bool:
    return not _TIME_WORDS.isdisjoint(words(name))


def _data_rows(kinds: list[list[Kind]]) -> tuple[list[Kind], list[int]]:
    """The usual kind of each column, and the rows with a time and no value of the wrong kind."""
    valued = [i for i, row in enumerate(kinds) if sum(kind in _VALUES for kind in row) > 1]
    if not valued:
        raise InputError(
            "no rows of numbers were found. A record needs columns for the output and the "
            "measurement, divided by commas, semicolons, tabs or spaces."
        )
    typical = [kinds[i] for i in valued[len(valued) // 3 :]]
    counts = [Counter(cells) for cells in zip_longest(*typical, fillvalue=Kind.EMPTY)]
    usual = [_usual_kind(each) for each in counts]
    full = [i for i, k in enumerate(usual) if k in _VALUES and counts[i][k] > 0.9 * len(typical)]
    needed = [i for i in full if usual[i] is Kind.STAMP][:1] or full[:1]

    def is_data(row: list[Kind]) -> bool:
        return all(i < len(row) and row[i] is usual[i] for i in needed) and not any(
            kind in _VALUES and expected in _VALUES and kind is not expected
            for kind, expected in zip(row, usual, strict=False)
        )

    return usual, [i for i in valued if is_data(kinds[i])] or valued


def _names_in(row: Row, usual: list[Kind]) -> int:
    """How many columns of values this row could name."""
    cells = [cell for cell, kind in zip(row, usual, strict=False) if kind in _VALUES and cell]
    cells = [cell for cell in cells if "=" not in cell and not _NO_VALUE.fullmatch(cell)]
    kinds = Counter(map(kind_of, cells))
    if kinds[Kind.STAMP]:
        return 0
    if any(is_time_name(cell) and ":" not in cell[-1:] for cell in cells[:1] + cells[-1:]):
        return kinds[Kind.TEXT] + kinds[Kind.NUMBER]  # a channel's name may be a number
    return len({cell for cell in cells if kind_of(cell) is Kind.TEXT})


def _heads_a_time(row: Row, usual: list[Kind], enough: float) -> bool:
    return _names_in(row, usual) >= enough and any(map(is_time_name, row))


def _has_time_unit(row: Row, header: Row) -> bool:
    """Under a time's name, and in a row with no numbers: "Min" may also head the least values."""
    pairs = zip(header, row, strict=False)
    return Kind.NUMBER not in map(kind_of, row) and any(
        is_time_name(name) and len(words(cell)) == 1 and named_unit(cell) for name, cell in pairs
    )


def _is_failed_sample(row: Row) -> bool:
    """Where rows are all that tells the time, a row of "Bad" counts too."""
    return not _is_units(row) and any(_NO_VALUE.fullmatch(cell) for cell in row)


def _usual_kind(counts: Counter[Kind]) -> Kind:
    """A column of values may be mostly empty, or mostly "Bad"."""
    kind = max(_VALUES, key=counts.__getitem__)
    if counts[kind] > 0.2 * counts[Kind.TEXT]:
        return kind
    return Kind.TEXT if counts[Kind.TEXT] else Kind.EMPTY


def _filled(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    units = [
        _UNIT.fullmatch(cell) or (len(words(cell)) == 1 and named_unit(cell)) for cell in cells
    ]
    return bool(cells) and sum(map(bool, units)) >= len(cells) / 2


def _over_values(names: Row, kinds: list[Kind]) -> Row:
    """A tag that heads a pair of columns, its times and its values, names the values."""
    names = names + [""] * (len(kinds) - len(names))
    for i, pair in enumerate(pairwise(kinds)):
        if pair == (Kind.STAMP, Kind.NUMBER) and not names[i + 1] and not is_time_name(names[i]):
            names[i : i + 2] = "", names[i]
    return names


def _aligned(names: Row, kinds: list[Kind], width: int) -> Row:
    """Names over their cells, past a comment sign and a date and time that only one side splits."""
    if names[:1] in (["#"], ["%"], ["//"]) and _filled(names) > width:
        names = names[1:]
    if Kind.STAMP not in kinds:
        return names
    at = kinds.index(Kind.STAMP)
    split = kinds[at + 1 : at + 2] == [Kind.STAMP]
    two_names = len(names) > at + 1 and is_time_name(names[at + 1])
    if split and not two_names and _filled(names) == width - 1:
        return [*names[: at + 1], *names[at:]]
    if two_names and not split and _filled(names) == width + 1:
        return [*names[:at], " ".join(names[at : at + 2]), *names[at + 2 :]]
    return names
