"""The server shares the GIL with the link, whose reads have deadlines. So the server gives way."""

import time
from collections.abc import Callable

from lambdaloop.links.protocol import LinkStatus

SHARE = 0.25
"""Of a core: the most that the server takes, however many clients ask."""
_BURST = 0.2
"""Seconds of share that may be saved up, so that a page loads without a pause."""
_CLEARANCE = 0.01
"""No request is begun this shortly before a read."""
_LONGEST_EXCHANGE = 0.1


class Pacer:
    """Its pauses stop the server's whole thread, which is the point: sleeping frees the GIL."""

    def __init__(self, link: Callable[[], LinkStatus]) -> None:
        self._link = link
        self._cpu = self._paid_until = 0.0

    def pause(self) -> None:
        now, cpu = time.monotonic(), time.thread_time()
        self._paid_until = max(self._paid_until + (cpu - self._cpu) / SHARE, now - _BURST)
        self._cpu = cpu
        if self._paid_until > now:
            time.sleep(self._paid_until - now)
        # For one exchange only: a link that is never idle must not silence the page.
        link = self._link()
        read = link.next_read
        while link.next_read == read and -_CLEARANCE < time.monotonic() - read < _LONGEST_EXCHANGE:
            time.sleep(0.002)
