"""How everything is compiled. All use of numba's internals is here and in `native.py`."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime nothing can allocate, and no reference is counted. No fastmath: it would
# remove the checks for NaN.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """numba watches a function's own file only, and would miss a change in one that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = IndexDataCacheFile(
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


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only linked into its callers, and optimised there.

    numba would optimise it and make machine code at every level of calls, which takes most of the
    time of a first start.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _InnerCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _Unfinished(context.codegen(), function.__name__)
        self.state.flags.no_compile = True
        key = [0].copy  # numba files a function under its entry point: any unique built-in will do
        result = super().compile_extra(function)._replace(entry_point=key)
        context.insert_user_function(key, result.fndesc, [result.library])
        return result


def entry(function: F) -> F:
    """A compiled function that Python calls too. Its machine code is kept on disk."""
    compiled, linked = numba.njit(**_OPTIONS)(function), cast(Any, inner(function))
    compiled.get_call_template, compiled.get_overload = (
        linked.get_call_template,
        linked.get_overload,
    )
    with suppress(RuntimeError):  # no folder is writable
        compiled._cache = _KernelCache(function)
    return cast(F, compiled)


def inner(function: F, *, forceinline: bool = False) -> F:
    """A function that only compiled code calls."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": forceinline}
    compiled = numba.njit(pipeline_class=_InnerCompiler, **options)(function)
    template = compiled.get_call_template
    # numba would compile it once more for each constant that a caller gives it.
    compiled.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return cast(F, compiled)


def inline(function: F) -> F:
    """An inner function that becomes a part of its caller, so that a loop over it vectorises."""
    return inner(function, forceinline=True)


def macro(function: F) -> F:
    """Pasted into its caller's source, for a result that numba cannot return. Slow to compile."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def compile_for(function: F, *arguments: Any) -> F:
    """Compile for these arguments without running. The result skips numba's dispatch on types."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    return cast(F, function.compile(signature))  # type: ignore[attr-defined]
