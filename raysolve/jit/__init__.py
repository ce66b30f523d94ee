"""What kernels are written with: the decorators, atomics, and arithmetic that vectorises."""

from raysolve.jit.compiler import Array, frozen, inline, kernel

__all__ = ["Array", "frozen", "inline", "kernel"]
