"""numba's compiler, without the work that our kernels have no use for.

This leans on numba's internals. Whatever fails here is compiled again in numba's own way, so a
change in them costs only time.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, ClassVar

import llvmlite.binding as llvm
from numba import types
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.extending import _Intrinsic, intrinsic

from raysolve.collector import collection_paused

_UNUSED_PASSES = "InlineClosureLikes", "NopythonRewrites"  # for closures and array expressions


class Helper(CPUDispatcher):
    """Compiled once for all constants of a type, since inlining folds them anyway."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _LeanCompiler(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arguments = arguments

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with collection_paused():
            with suppress(Exception):
                return self._compile(function)
            return Compiler(*self._arguments).compile_extra(function)

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def _compile(self, function: Callable[..., Any]) -> Any:
        raise NotImplementedError

    def _run(self, function: Callable[..., Any], library: type, **flags: bool) -> Any:
        """Compile with these flags changed, and with the methods of `library` over numba's."""
        typing, target, _, argument_types, return_type, own_flags, local_types = self._arguments
        own_flags, codegen = own_flags.copy(), target.codegen()
        for name, value in flags.items():
            setattr(own_flags, name, value)
        code = _subclass(library, codegen._library_class)(codegen, function.__qualname__)
        code.enable_object_caching()
        rest = argument_types, return_type, own_flags, local_types
        super().__init__(_Typing(typing), target, code, *rest)
        return super().compile_extra(function)._replace(typing_context=typing)


class KernelCompiler(_LeanCompiler):
    def _compile(self, function: Callable[..., Any]) -> Any:
        # Only numpy's functions allocate. Without them, nothing needs its references counted.
        return self._run(function, _KernelLibrary, nrt="np" in function.__code__.co_names)


class HelperCompiler(_LeanCompiler):
    """Stops short of machine code, which only the kernels need."""

    def _compile(self, function: Callable[..., Any]) -> Any:
        result = self._run(function, _HelperLibrary, no_compile=True)
        result.library._ensure_finalized()  # now, while a failure can still be made up for
        key = object().__sizeof__  # numba files code under a built-in function; it is never called
        result.target_context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class _HelperLibrary:
    _codegen: Any
    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        _inline_and_tidy(self._final_module, self._codegen)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary:
    """Optimises once, where numba does so three times."""

    _codegen: Any
    _final_module: Any

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it unpacks Python's arguments, and is long but never hot
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)  # type: ignore[misc]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        _inline_and_tidy(self._final_module, self._codegen)
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def _inline_and_tidy(module: Any, codegen: Any) -> None:
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_refprune_pass()
    passes.run(module, codegen._pass_builder())


class _Typing:
    """numba's typing context, with two short cuts for arithmetic."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        """numba would search all of an operator's forms at each use, in each round of inference."""
        if kws or not all(isinstance(each, types.Number | types.Boolean) for each in args):
            return self._context.resolve_function_type(function, args, kws)
        key = function, *args
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, args, kws)
        return self._signatures[key]

    def resolve_value_type(self, value: Any) -> Any:
        if value is min or value is max or value is int:
            value = _in_place(value, self._context)
        return self._context.resolve_value_type(value)


@cache
def _in_place(builtin: Any, typing: Any) -> Any:
    """numba's `min`, `max` or `int`, without the function that it would compile around each."""
    from numba.cpython import builtins

    name = {min: "min_vararg", max: "max_vararg", int: "cast_int"}[builtin]
    inner = getattr(builtins, name, None)
    if not isinstance(inner, _Intrinsic):  # an older numba compiles no such function
        return builtin

    def typed(typing_context: Any, argument: Any) -> tuple[Any, Any]:
        callee = typing_context.resolve_value_type(inner)
        call = callee.get_call_type(typing_context, (argument,), {})

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if builtin is not int:
                values = [context.make_tuple(builder, argument, values)]
            return context.get_function(callee, call)(builder, values)

        return call.return_type, generate

    def of_one(typing_context: Any, a: Any) -> Any:
        returned, generate = typed(typing_context, a)
        return returned(a), generate

    def of_two(typing_context: Any, a: Any, b: Any) -> Any:
        returned, generate = typed(typing_context, types.Tuple((a, b)))
        return returned(a, b), generate

    replacement = intrinsic(of_one if builtin is int else of_two)
    typing.refresh()  # to learn of it
    return replacement


@cache
def _subclass(methods: type, base: type) -> type:
    return type(methods.__name__, (methods, base), {})
