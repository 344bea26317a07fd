"""How everything is compiled. numba's internals are used here, in `cache.py` and `native.py`."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

from lambdaloop.kernel.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Without numba's runtime nothing can allocate, and no reference is counted. No fastmath: it would
# remove the checks for NaN.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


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
        compiled._cache = KernelCache(function)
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
