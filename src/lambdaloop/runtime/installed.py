"""Lets numba use the compile cache of a read-only install. By itself it looks only where it can
write. The command line names this class to numba, before the kernel is imported."""

import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import InTreeCacheLocator

log = logging.getLogger(__name__)


class ReadOnlyCache(InTreeCacheLocator):  # type: ignore[misc]
    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "ReadOnlyCache | None":
        """What was never compiled there is left to the user's own cache."""
        locator = cls(function, file)
        indexes = f"{Path(file).stem}.{function.__qualname__}-{locator.get_disambiguator()}.*.nbi"
        return locator if any(Path(locator.get_cache_path()).glob(indexes)) else None

    def ensure_cache_path(self) -> None:
        """numba calls this to save, so what was there did not fit."""
        _warn_once(self.get_cache_path())
        super().ensure_cache_path()


@cache
def _warn_once(folder: str) -> None:
    log.warning(
        "The compile cache in %s is for another processor or version, and is read-only, so each "
        "start compiles. As its owner, run: lambdaloop run CONFIG --simulate --duration 1",
        folder,
    )
