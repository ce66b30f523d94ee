"""Calling scipy's LAPACK from a kernel. The address is an argument, so that the kernel caches."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


@cache
def cholesky_address() -> int:
    return get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")


@intrinsic
def upper_cholesky(typing_context: Any, address: Any, matrix: Any, size: Any) -> Any:
    """Factor the square at the start of an array in place. False if it is not positive definite."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        lower = cgutils.alloca_once_value(builder, cgutils.int8_t(ord("L")))  # as Fortran sees it
        order = cgutils.alloca_once_value(builder, builder.trunc(arguments[2], cgutils.int32_t))
        status = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
        values = [lower, order, data, order, status]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return builder.icmp_signed("==", builder.load(status), cgutils.int32_t(0))

    return types.boolean(types.intp, matrix, types.intp), generate
