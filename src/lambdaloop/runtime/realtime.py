"""Ask the operating system to favour the calling thread. What it refuses is a warning."""

import ctypes
import logging
import os
import sys

from lambdaloop.config.root import Realtime

log = logging.getLogger(__name__)

_PR_SET_TIMERSLACK, _MCL_CURRENT = 29, 1


def favour_this_thread(wish: Realtime) -> None:
    if sys.platform != "linux":
        if wish.priority or wish.cpu is not None or wish.lock_memory:
            log.warning("The realtime settings work on Linux only. Going on without them.")
        return
    libc = ctypes.CDLL(None, use_errno=True)
    libc.prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # by default a sleep may last 50 µs longer
    if wish.cpu is not None:
        try:
            os.sched_setaffinity(0, {wish.cpu})
        except OSError:
            cores = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
            log.warning("realtime.cpu: core %d is not available. Choose from %s.", wish.cpu, cores)
    if wish.lock_memory and libc.mlockall(_MCL_CURRENT):
        log.warning(
            "realtime.lock_memory is not permitted (%s). Going on without it. To permit it, set "
            "LimitMEMLOCK=infinity in the systemd unit, or memlock in /etc/security/limits.conf.",
            os.strerror(ctypes.get_errno()),
        )
    if wish.priority:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(wish.priority))
        except OSError as error:
            log.warning(
                "realtime.priority is not permitted (%s). Going on without it. To permit it, set "
                "LimitRTPRIO=%d in the systemd unit, or rtprio in /etc/security/limits.conf.",
                error.strerror,
                wish.priority,
            )
