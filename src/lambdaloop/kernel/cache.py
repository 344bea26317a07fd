"""Where machine code is kept between starts, and when it is out of date."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

log = logging.getLogger(__name__)


class _ReadOnlyInstall(caching.InTreeCacheLocator):  # type: ignore[misc]
    """By itself, numba looks only where it can write."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_ReadOnlyInstall | None":
        """What was never compiled there is left to the user's own cache."""
        locator = cls(function, file)
        indexes = f"{Path(file).stem}.{function.__qualname__}-{locator.get_disambiguator()}.*.nbi"
        return locator if any(Path(locator.get_cache_path()).glob(indexes)) else None

    def ensure_cache_path(self) -> None:
        """numba calls this to save, so what was there did not fit."""
        _warn_once(self.get_cache_path())
        super().ensure_cache_path()


class _Places(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        _ReadOnlyInstall,
        caching.UserWideCacheLocator,
    )


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """numba watches a function's own file only, and would miss a change in one that it calls."""

    _impl_class = _Places

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, source_stamp=_source_digest()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, which doubles the time to start."""
        try:
            return self._load_overload(signature, context)
        except Exception:  # a damaged file, as after a power cut, is compiled again
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):  # a full disk costs the next start its time, and nothing else
            super().save_overload(*arguments)


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _warn_once(folder: str) -> None:
    log.warning(
        "The compile cache in %s is for another processor or version, and is read-only, so each "
        "start compiles. As its owner, run: lambdaloop run CONFIG --simulate --duration 1",
        folder,
    )
