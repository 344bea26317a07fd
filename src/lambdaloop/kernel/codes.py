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


class Reason(IntEnum):
    """Why a loop is not simply controlling."""

    NONE = 0
    STARTING = 1
    READS_LOST = 2
    WRITE_REFUSED = 3
    # From here to NOT_HEARD, someone else has the loop, and a setpoint that tracks follows the pv.
    WATCHING = 4
    OTHER_GATEWAY = 5
    DCS_SILENT = 6
    WRITES_LOST = 7
    NOT_GRANTED = 8
    NOT_HEARD = 9
    BAD_PV = 10
    BAD_SP = 11
    INNER_HELD = 12
    SAFE_VALUE = 13
    STOPPED = 14
    BAD_HANDSHAKE = 15


class Shed(IntEnum):
    """SHED_REASON of the handshake."""

    NONE = 0
    OPERATOR = 1
    BEAT_LOST = 2
    NOT_READY = 3
    BAD_VALUE = 4
    OTHER_GATEWAY = 5
    INTERLOCK = 6
    NOT_GRANTED_IN_TIME = 7


class Op(IntEnum):
    """What a command does to its lane."""

    SETPOINT = 1  # take `value`, and stop following the source in the file
    RAMP = 2  # reach that setpoint in `value` seconds
    MANUAL = 3
    AUTO = 4
    CASCADE = 5  # automatic, with the setpoint from the source in the file
    OUT = 6  # the output in manual
    SETTING = 7  # set SETTINGS[place] to `value`
    COEFFICIENT = 8  # put `value` aside as coefficient `place`
    ADOPT = 9  # take the coefficients that were put aside; keep the state if `place`
    NUMBER = 10  # set the strategies' number `place` to `value`
    RESEED = 11  # with `place`, only if something holds the output back
    STOP = 12  # for all lanes: this is the last scan
