"""All that a scan remembers. Times are seconds."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from lambdaloop.kernel.coefficients import COUNT
from lambdaloop.kernel.law import LAW_FIELDS
from lambdaloop.kernel.tiles import record_type, tile_type

# Where a lane's output goes
INTERNAL, DIRECT, HANDSHAKE, SHADOW = range(4)
"""To another lane; to a tag; to a DCS that lends the loop; nowhere, as the run only reads."""
# Where its setpoint comes from, when it is `remote`
LOCAL, TAG, COMPUTED = range(3)

LOOP = tile_type(
    # The measurement
    valid_low=float,
    valid_high=float,
    stale_after=float,
    frozen_after=float,
    accept_uncertain=float,
    smoothing=float,  # the share of its old value that the filter keeps in one scan
    reading=float,
    unchanged_for=float,
    gap=float,  # scans since the last good reading
    measured=float,  # filtered; the last good one
    quality=float,
    # The taker of the output
    port=int,
    heard=int,  # it would use our output
    follow=float,  # what it has now; NaN if that is not known
    synced=int,  # our output started from what it had
    reason=float,
    # The setpoint
    sp_source=int,
    sp_low=float,
    sp_high=float,
    sp_step=float,
    sp_tracks=float,
    remote=int,
    source=float,
    sp_quality=float,
    target=float,
    ramp_step=float,
    working_sp=float,
    # Modes
    every=float,
    countdown=float,
    bad_after=float,
    safe=float,
    manual=int,
    manual_out=float,
    faulty_for=float,
    drive=float,  # the output after any override; NaN until it is known
    # The handshake
    timeout=float,
    target_is_setpoint=int,
    watch=float,  # how much longer to watch before writing
    rival=int,  # another gateway was seen during this watch
    talking_for=float,
    confirmed=int,  # our RUN_ID has come back
    dark_for=float,
    dcs_silent_for=float,
    echo_silent_for=float,
    seen_dcs_beat=float,
    seen_echo=float,
    seen_edge_beat=float,
    seen_written=float,
    beat=float,
    init_ack=float,
    ready=int,
    unfit=int,  # a loop that feeds this one has a lasting fault
    **LAW_FIELDS,  # last, or numba would take LOOP for a subtype of LAW, and warn
)

SETTINGS = (
    *("low", "high", "step", "balance_scans", "bias", "valid_low", "valid_high", "stale_after"),
    *("frozen_after", "accept_uncertain", "smoothing", "sp_low", "sp_high", "sp_step"),
    *("sp_tracks", "bad_after", "safe"),
)
"""The fields that a command may set. Recordings hold their positions: add only at the end."""

HEAD = record_type(
    period=float,
    run_id=float,
    plain_tiles=int,  # the tiles after these hold the lanes of strategies
    stopping=int,
    staged=(float, COUNT),
)
SHAPE = record_type(lanes=int, has_handshake=int)

NOTHING = -1
PV, SP, OUT = range(3)
OWN_LIMITS, ALL_LIMITS = 1, 2
"""As `conditioning`: the loop's range of output, or whatever kept its output from the plant."""


def reference_code(lane: int, value: str) -> int:
    return 3 * lane + ("pv", "sp", "out").index(value)


STRATEGY = record_type(
    lane=int,
    # Other lanes, or NOTHING
    outer=int,
    inner=int,
    main=int,  # the loop that this one may override
    parent=int,  # the loop of which this is one output
    select=int,  # of an override: 1 if the highest wins, −1 if the lowest, else 0
    wins=int,  # the `select` of `main`
    rivals=int,  # those that may override it are among this many strategies before it
    branches=int,  # how many outputs it has; they are the strategies after this one
    # References, or NOTHING
    ratio_signal=int,
    ff_signal=int,
    schedule_signal=int,
    # Places in `numbers`
    ratio=int,
    ff_settings=int,  # the lowest and highest contribution, and the steady gain
    schedule=int,
    curve=int,
    # Places in `blocks`, or NOTHING
    ff_block=int,
    model=int,
    q=int,
    conditioning=int,  # what Q is told of
    # State
    ff_reading=float,  # the last good one
    ff_gap=int,  # bad ones since
    ff_input=float,  # the change since the first reading, less `ff_missed`
    ff_missed=float,  # the change while the signal was lost
    ff=float,
    row=int,
    rest=float,  # the output at which the model is at 0
    q_input=float,
)

BLOCK = record_type(order=int, start=int, delay=int, direct_delay=int, length=int, newest=int)


class Scan(NamedTuple):
    head: NDArray[Any]
    """One HEAD."""
    loops: NDArray[Any]
    shapes: NDArray[Any]
    """One SHAPE for each tile of loops."""
    strategies: NDArray[Any]
    """Each comes before the loop that takes its output."""
    blocks: NDArray[Any]
    numbers: NDArray[Any]
