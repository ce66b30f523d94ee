"""Hardware atomics, prefetching and a switch, which numba does not offer on the CPU.

Most take a C-contiguous array and an index into its flattened form. Ordering is relaxed: the
algorithms need every write to land whole, not to land in any order.
"""

from collections.abc import Callable, Mapping
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def element_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(_data(context, builder, signature, arguments), [arguments[1]])


def data_of(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    if isinstance(array_type, types.CPointer):
        return array
    return context.data_model_manager[array_type].get(builder, array, "data")


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return data_of(context, builder, signature.args[0], arguments[0])


def _read_modify_write(operation: str, array: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = element_address(context, builder, signature, arguments)
        return builder.atomic_rmw(operation, address, arguments[2], "monotonic")

    return array.dtype(array, types.intp, array.dtype), generate


@intrinsic
def pointer(typing_context: Any, array: Any) -> Any:
    """An array's data, which the functions here take in place of the array."""
    return types.CPointer(array.dtype)(array), _data


@intrinsic
def atomic_add(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to an element, and return the value that it had before."""
    return _read_modify_write("fadd" if isinstance(array.dtype, types.Float) else "add", array)


@intrinsic
def atomic_swap(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Replace an element, and return the value that it had before."""
    return _read_modify_write("xchg", array)


@intrinsic
def atomic_load(typing_context: Any, array: Any, index: Any) -> Any:
    """Read an element that other threads write, so that the compiler may not reuse an old read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = element_address(context, builder, signature, arguments)
        return builder.load_atomic(address, "monotonic", array.dtype.bitwidth // 8)

    return array.dtype(array, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to load an element's cache line. An index past the end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = element_address(context, builder, signature, arguments)
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading, keep_close, is_data = int32(0), int32(3), int32(1)
        byte = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [byte, for_reading, keep_close, is_data])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(element_address(context, builder, signature, arguments))

    return array.dtype(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array.flat[index] = value`, without numba's test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], element_address(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.void(array, types.intp, array.dtype), generate


def switch(cases: Mapping[int, Any]) -> Callable[..., Any]:
    """`choose(code, arguments)`, which calls `cases[code](*arguments)`, or else the first case.

    The cases are compiled functions with one signature.
    """

    @intrinsic
    def choose(typing_context: Any, code: Any, arguments: Any) -> Any:
        callees = {key: typing_context.resolve_value_type(case) for key, case in cases.items()}
        calls = {
            k: f.get_call_type(typing_context, arguments.types, {}) for k, f in callees.items()
        }
        [returned] = {call.return_type for call in calls.values()}

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = cgutils.alloca_once(builder, context.get_value_type(returned))
            unpacked = cgutils.unpack_tuple(builder, values[1])
            blocks = {key: builder.append_basic_block() for key in cases}
            end = builder.append_basic_block()
            jump = builder.switch(values[0], next(iter(blocks.values())))
            for key, block in blocks.items():
                jump.add_case(key, block)
                builder.position_at_end(block)
                call = context.get_function(callees[key], calls[key])
                builder.store(call(builder, unpacked), result)
                builder.branch(end)
            builder.position_at_end(end)
            return builder.load(result)

        return returned(types.intp, arguments), generate

    return choose
