"""The file of a recording, for the one who writes it."""

import errno
import itertools
import os
import re
import sqlite3
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from lambdaloop.errors import InputError
from lambdaloop.runtime.recording.format import APPLICATION, SCHEMA, VERSION, log_of

Rows = Mapping[str, Sequence[Sequence[Any]]]
"""By table."""

DISK_ERRORS = (OSError, sqlite3.Error)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TIME_FIELD = re.compile("%[A-Za-z]")
_ROW_BYTES = 64  # about, beside its blob


def free_name(pattern: Path) -> Path:
    """The name to record under. With a time in it there is always one, so a service can restart."""
    fields = _TIME_FIELD.findall(pattern.name)
    if unknown := [field for field in fields if field[1] not in "YmdHMS"]:
        raise InputError(f"--record: {unknown[0]} is not known. Use %Y, %m, %d, %H, %M and %S.")
    if not os.path.isdir(pattern.parent) or not os.access(pattern.parent, os.W_OK):  # noqa: PTH112
        raise InputError(f"--record: {pattern.parent} is not a folder that can be written to.")
    if not fields:
        if taken := _taken(pattern):
            raise InputError(
                f"--record: {taken} exists, and nothing is overwritten. Choose another name, "
                "or put the time in it, as in run-%Y%m%d-%H%M%S.db."
            )
        return pattern
    now = time.gmtime()
    path = pattern.with_name(_TIME_FIELD.sub(lambda at: time.strftime(at[0], now), pattern.name))
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not _taken(name))


def _taken(path: Path) -> Path | None:
    """A log that is left over holds the end of another recording."""
    if os.path.lexists(path):
        return path
    return log_of(path) if os.path.lexists(log_of(path)) else None


def size_of(rows: Rows) -> int:
    blobs = (row[-1] for table in rows.values() for row in table)
    return sum(_ROW_BYTES + len(blob) for blob in blobs)


class Store:
    """One thread at a time. After an error the file is as it was, and a write may be retried."""

    def __init__(self, pattern: Path, first: Rows, cap: int) -> None:
        """The file never exists without the `first` rows."""
        self.path, self._first, self._cap = free_name(pattern), first, cap
        self._created = False
        self._db: sqlite3.Connection | None = None

    def begin(self) -> None:
        """Refuse a bad name now. A full disk is no reason to keep the loops from starting."""
        try:
            self._open()
        except sqlite3.Error as error:
            if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
                return
            raise InputError(f"--record: cannot create {self.path} ({error}).") from None
        except OSError as error:
            if error.errno not in _NO_ROOM:
                message = f"--record: cannot create {self.path} ({error.strerror})."
                raise InputError(message) from None

    def write(self, rows: Rows) -> None:
        """All or nothing."""
        with self._open() as db:
            room = self._cap * 7 // 8 - 100_000  # the rest is for the log and its index
            while _used(db) + size_of(rows) > room and _drop_oldest(db):
                pass
            _insert(db, rows)

    def close(self) -> None:
        if self._db:
            self._db.close()

    def _open(self) -> sqlite3.Connection:
        if not self._created:
            self._create()
            self._created = True
        if not self._db:
            uri = f"{self.path.absolute().as_uri()}?mode=rw"
            db = sqlite3.connect(uri, uri=True, check_same_thread=False)
            try:
                # Each commit goes on from the log into the file itself, and onto the disk.
                db.executescript(
                    "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 1;"
                    f"PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = {self._cap // 16}"
                )
            except sqlite3.Error:
                db.close()
                raise
            self._db = db
        return self._db

    def _create(self) -> None:
        """Under another name, so that a kill never leaves half a recording."""
        with tempfile.TemporaryDirectory(prefix=".lambdaloop-", dir=self.path.parent) as folder:
            draft = Path(folder, "draft")
            with closing(sqlite3.connect(draft)) as db:
                db.executescript(
                    f"BEGIN; PRAGMA application_id = {int.from_bytes(APPLICATION)};"
                    f"PRAGMA user_version = {VERSION}; {SCHEMA}"
                )
                _insert(db, self._first)
                db.commit()
                db.execute("PRAGMA journal_mode = WAL").fetchall()  # so no reader holds us up
            try:
                os.link(draft, self.path)  # unlike a rename, it fails if the name is taken
            except OSError:
                if _taken(self.path):
                    raise
                draft.rename(self.path)  # FAT has no links


def _insert(db: sqlite3.Connection, rows: Rows) -> None:
    for table, values in rows.items():
        if values:
            marks = ", ".join("?" * len(values[0]))
            db.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", values)


def _used(db: sqlite3.Connection) -> int:
    pages, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)


def _drop_oldest(db: sqlite3.Connection) -> bool:
    """Up to the second snapshot, so that what remains can be replayed."""
    second = db.execute("SELECT scan FROM snapshots ORDER BY scan LIMIT 1 OFFSET 1").fetchone()
    if not second:
        return False
    for table in ("blocks", "snapshots", "gaps", "commands", "events"):
        db.execute(f"DELETE FROM {table} WHERE scan < ?", second)
    in_force = "SELECT max(scan) FROM configurations WHERE scan <= ?"
    db.execute(f"DELETE FROM configurations WHERE scan < ({in_force})", second)
    return True
