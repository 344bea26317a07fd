"""What a link and the scan know of each other: lists of tags, and arrays in the same order."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Kind = Literal["number", "counter", "flag"]
Limits = tuple[NDArray[np.float64], NDArray[np.float64]]


@dataclass(frozen=True, slots=True)
class Point:
    """One tag that is read or written."""

    tag: str
    where: str
    """The place in the file, for messages: `loops.TIC101.pv.tag`."""
    kind: Kind = "number"
    """A flag is a Boolean, carried as 0 or 1. A counter is a whole number up to 32767."""


def kind_of(role: object) -> Kind:
    """Of a tag, from its name in the handshake."""
    if role in ("REQUEST", "GRANTED", "READY"):
        return "flag"
    counters = ("INIT_ID", "DCS_BEAT", "BEAT_ECHO", "INIT_ACK", "RUN_ID", "EDGE_BEAT")
    return "counter" if role in counters else "number"


@dataclass(slots=True)
class LinkStatus:
    """Kept up to date by the link, for whoever watches."""

    connected: bool = False
    detail: str = ""
    """Why it is not connected, and what to do."""
    round_trip: float = 0.0
    """Of the last read, in seconds."""
    next_read: float = 0.0
    """On `time.monotonic`. From then until this changes, other threads should leave it the GIL."""
    reads: int = 0
    late_reads: int = 0
    """Reads that failed, or did not arrive before the scan that they were meant for."""
    connections: int = 0
    fatal: Exception | None = None
    """Set when retrying cannot help, as with a bad tag at the first connection. Ends the run."""


class Port(Protocol):
    """The scan's side. Only the link's own thread calls it, and no call blocks."""

    @property
    def reads(self) -> Sequence[Point]:
        """A tag may stand here more than once."""

    @property
    def writes(self) -> Sequence[Point]:
        """Empty unless the user asked for writing."""

    @property
    def period(self) -> float: ...

    @property
    def scanned(self) -> socket.socket:
        """Non-blocking. Bytes arrive here after each scan; the link drains them."""

    def next_scan(self) -> float | None:
        """When the next scan is due on `time.monotonic`, or None before scanning has begun."""

    def begin_connection(self) -> None:
        """Before its first read. However short the break, the plant may have changed in it."""

    def put_inputs(self, values: NDArray[np.float64], quality: NDArray[np.uint8]) -> None:
        """Hand over a reply that has just arrived, with a `Quality` for each value."""

    def take_outputs(self) -> NDArray[np.float64] | None:
        """The newest scan's values, once; else None. NaN means: do not write this point."""

    def limits(self) -> Limits | None:
        """For each written point: rounding to its tag's type must not carry a value past them."""

    def put_results(self, refused: NDArray[np.bool_]) -> None:
        """Report on the outputs last taken: which points were sent but not acknowledged as Good."""


class Link(Protocol):
    status: LinkStatus

    def open(self, port: Port) -> None:
        """Start, and return at once. Read at once, then before each scan; write after each."""

    def close(self) -> None:
        """Write the outputs of the last scan if they are still to be taken, and let go.

        Returns within half a second, whatever the network does.
        """
