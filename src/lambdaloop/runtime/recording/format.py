"""What a recording holds. Every later release must read this version, so change nothing here
without a new VERSION; the image and the state may change freely, as they are stored by name."""

import io
import json
import stat
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

VERSION = 1
APPLICATION = b"lmbd"
"""SQLite's application id. The version is its user version."""

SCHEMA = """
CREATE TABLE about (data BLOB NOT NULL);
CREATE TABLE blocks (scan INTEGER PRIMARY KEY, count INTEGER NOT NULL, time REAL NOT NULL,
                     epoch REAL NOT NULL, data BLOB NOT NULL);
CREATE TABLE snapshots (scan INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE configurations (scan INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE gaps (scan INTEGER PRIMARY KEY, count INTEGER NOT NULL, why TEXT NOT NULL);
CREATE TABLE commands (scan INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE events (scan INTEGER NOT NULL, name TEXT NOT NULL, text TEXT NOT NULL);
CREATE INDEX commands_by_scan ON commands (scan);
CREATE INDEX events_by_scan ON events (scan);
"""

STAMP_FIELDS = ("scan", "time", "age", "missed", "epoch")
"""The first rows of a block. Then each lane has a row for each input and for each output."""

_QUICK = 1  # higher levels take three times as long, and save a tenth


class Block(NamedTuple):
    """Scans with consecutive numbers."""

    scan: int
    scans: int
    time: float
    """Of its first scan, in seconds from the first of the run, on a clock that nobody sets."""
    epoch: float
    """What to add to its times for Unix time."""
    data: bytes


class Gap(NamedTuple):
    scan: int
    scans: int
    why: str


def version_of(path: Path) -> int | None:
    """None if the file is not a recording."""
    if not stat.S_ISREG(path.stat().st_mode):  # a look at a pipe would wait, or use it up
        return None
    with path.open("rb") as file:
        header = file.read(72)
    ours = header.startswith(b"SQLite format 3\0") and header[68:] == APPLICATION
    return int.from_bytes(header[60:64]) if ours else None


def is_recording(path: Path) -> bool:
    try:
        return version_of(path) is not None
    except OSError:
        return False


def log_of(path: Path) -> Path:
    """SQLite's write-ahead log. It stands beside a recording that is open, or was never closed."""
    return path.with_name(f"{path.name}-wal")


# zlib lets go of the GIL, and its checksum finds damage that SQLite would not.


def pack_rows(rows: NDArray[np.float64]) -> bytes:
    """A column for each scan. Most rows then repeat one value, or another row."""
    return zlib.compress(np.ascontiguousarray(rows, "<f8").data, _QUICK)


def unpack_rows(data: bytes, rows: int, scans: int) -> NDArray[np.float64]:
    return np.frombuffer(zlib.decompress(data), "<f8").reshape(rows, scans)


def pack_arrays(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """numpy's format carries the name, type and shape of each field."""
    archive = io.BytesIO()
    np.savez(archive, **arrays)  # type: ignore[arg-type]
    return zlib.compress(archive.getbuffer(), _QUICK)


def unpack_arrays(data: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(zlib.decompress(data)), allow_pickle=False) as archive:
        return dict(archive)


def pack_json(value: object) -> bytes:
    return zlib.compress(json.dumps(value).encode())


def unpack_json(data: bytes) -> Any:
    return json.loads(zlib.decompress(data))


UNPACKING_ERRORS = (zlib.error, ValueError, TypeError)
