"""Where an operator's choices are kept between runs, and in what form."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lambdaloop.errors import InputError

VERSION = 1
_LARGEST = 64 << 20


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class SavedSetpoint(_Part):
    value: Annotated[float, Field(allow_inf_nan=False)]
    over: str
    """What the configuration said at the time. If it says otherwise later, that is newer."""


class SavedMode(_Part):
    value: Literal["auto", "manual"]
    over: str


class SavedState(_Part):
    """There is no place for an output: that always comes from the plant."""

    version: int
    endpoint: str | None
    setpoints: dict[str, SavedSetpoint]
    modes: dict[str, SavedMode]


class Unusable(Exception):
    """The message says why."""


def default_folder() -> Path:
    """Never beside the configuration or the install, which may be read-only."""
    if given := os.environ.get("STATE_DIRECTORY"):  # systemd's
        return Path(given.split(os.pathsep)[0])
    base = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser("~/.local/state"), "lambdaloop")  # noqa: PTH111


def check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--state {folder}: cannot use it as a folder: {error.strerror}."
        ) from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"--state {folder}: this user cannot write there.")


class StateFile:
    """One for each configuration and each `kind` of run, so that a trial never reaches a plant."""

    def __init__(self, folder: Path, configuration: str, kind: str) -> None:
        # Links are not followed: one that is moved on to a new revision is still the same file.
        whole = os.path.abspath(configuration)  # noqa: PTH100
        stem = re.sub(r"[^\w-]", "_", Path(whole).stem, flags=re.ASCII)[:64]
        digest = hashlib.sha256(os.fsencode(whole)).hexdigest()[:12]
        self.path = folder / f"{stem}-{digest}.{kind}.json"

    def read(self) -> SavedState | None:
        with suppress(OSError):
            for left_by_a_crash in self.path.parent.glob(f"{self.path.name}.*.new"):
                left_by_a_crash.unlink()
        try:
            with self.path.open("rb") as stream:
                state = SavedState.model_validate_json(stream.read(_LARGEST))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise Unusable(f"cannot be read ({error.strerror})") from None
        except ValidationError:
            raise Unusable("is damaged, or of another version") from None
        if state.version != VERSION:
            raise Unusable(f"is of version {state.version}, and this lambdaloop reads {VERSION}")
        return state

    def write(self, state: SavedState) -> None:
        """After a crash or a power cut, the file is the old one or the new one."""
        folder = self.path.parent
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"{self.path.name}.{os.getpid()}.new"
        try:
            with draft.open("wb") as stream:
                stream.write(state.model_dump_json(indent=2).encode() + b"\n")
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        with suppress(OSError):  # Windows cannot open a folder
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def set_aside(self) -> Path:
        """Under a name that no earlier one has."""
        number = 1
        while (aside := self.path.with_name(f"{self.path.name}.aside-{number}")).exists():
            number += 1
        return self.path.rename(aside)
