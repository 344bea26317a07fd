"""What numba lacks: atomics, raw addresses, a select, and three calls into the C library."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# ctypes pointers would do too, but code that holds one cannot be cached.
clock_gettime: Any = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.intp))
clock_nanosleep: Any = types.ExternalFunction(
    "clock_nanosleep", types.int32(types.int32, types.int32, types.intp, types.intp)
)
send: Any = types.ExternalFunction(
    "send", types.intp(types.int32, types.intp, types.intp, types.int32)
)


def _cell(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, types.intp), build


def _swap(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = _cell(context, builder, signature, arguments)
        return builder.atomic_rmw("xchg", cell, arguments[2], "acq_rel")

    return types.int64(array, types.intp, types.int64), build


def _record_at(_: Any, address: Any, index: Any, dtype: Any) -> Any:
    record = dtype.dtype

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.inttoptr(arguments[0], context.get_value_type(record))
        return builder.gep(first, [arguments[1]])

    return record(types.intp, types.intp, dtype), build


def _address_of(_: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.intp(array), build


def _pick(context: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = context.unify_types(types.unliteral(yes), types.unliteral(no))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return kind(types.boolean, kind, kind), build


def _copy(_: Any, target: Any, source: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to, start = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, to, start, arguments[2], 1)

    return types.none(types.intp, types.intp, types.intp), build


atomic_load: Any = intrinsic(_load)
"""(int64 array, index): sees all that was written before the swap that stored the value."""
atomic_swap: Any = intrinsic(_swap)
"""(int64 array, index, value): stores the value and returns the old one."""
record_at: Any = intrinsic(_record_at)
"""(address, index, dtype): one record of the array at that address."""
address_of: Any = intrinsic(_address_of)
"""(array): the address of its first element."""
pick: Any = intrinsic(_pick)
"""(condition, yes, no): a choice with no branch. With `if`, LLVM often fails to vectorise."""
copy_bytes: Any = intrinsic(_copy)
"""(target address, source address, size)"""
