"""The small integers in the process image. Recordings hold them, so a value never changes."""

from enum import IntEnum

LARGEST = 1e30
"""A value beyond this in size is not a number that any plant gave."""


class Quality(IntEnum):
    """Of a signal. A link gives those up to NOT_A_NUMBER; the scan finds the others."""

    GOOD = 0
    UNCERTAIN = 1
    BAD = 2
    WRONG_TYPE = 3
    NOT_A_NUMBER = 4
    STALE = 5
    OUT_OF_RANGE = 6
    FROZEN = 7


class Mode(IntEnum):
    AUTO = 0
    MANUAL = 1
    TRACK = 2
    HOLD = 3
