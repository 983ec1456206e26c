"""The decorator that JIT-compiles every kernel."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, overload

import numpy as np
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from hitspark.compile_notice import compile_notice
from hitspark.kernels.jit_cache import KernelCache
from hitspark.lazy import cached_property


class _KernelLibrary(JITCodeLibrary):
    """The LLVM module of a kernel, or of a function that one calls.

    Numba would optimize each callee and generate its machine code, and then do both again in its
    caller. Here only a module with a wrapper for Python is compiled, with its callees linked in.
    """

    _has_wrapper = False

    @property
    def codegen(self) -> Any:
        """The JIT engine, in which a callee has no environment to set."""
        return self._codegen if self._has_wrapper else SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        """Optimize each function but the wrapper. Without that, kernels take up to 15% longer."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            # The wrapper only unpacks arguments, but is often longer than the kernel.
            if function.name.startswith("_ZN7cpython"):
                self._has_wrapper = True
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
            elif not function.is_declaration:
                pass_manager, pass_builder = self._codegen._function_pass_manager()
                pass_manager.run(function, pass_builder)

    def _optimize_final_module(self) -> None:
        if self._has_wrapper:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._has_wrapper:
            super()._finalize_final_module()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return super().get_pointer_to_function(name) if self._has_wrapper else 0


class _KernelCompiler(Compiler):
    """Numba's compiler, with `_KernelLibrary` for a kernel and all that it calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()  # which Numba's compiler lock guards
        previous_class, codegen._library_class = codegen._library_class, _KernelLibrary
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = previous_class


class _Kernel(CPUDispatcher):
    """A kernel. Other kernels call a copy of it, which is never compiled on its own."""

    @cached_property
    def _callee(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_KernelCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_


class _CompilationListener(event.Listener):
    """Times `compile_notice` while a hitspark kernel compiles. Cache loads do not trigger it."""

    def on_start(self, compile_event: Any) -> None:
        if compile_event.data["dispatcher"].py_func.__module__.startswith(__package__):
            compile_notice.start_timer()

    def on_end(self, compile_event: Any) -> None:
        if compile_event.data["dispatcher"].py_func.__module__.startswith(__package__):
            compile_notice.stop_timer()


event.register("numba:compile", _CompilationListener())
if hasattr(os, "register_at_fork"):  # a child would deadlock on a lock held by a parent thread
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


@overload
def compile_kernel[F: Callable[..., Any]](function: F) -> F: ...
@overload
def compile_kernel[F: Callable[..., Any]](
    *, fastmath: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[F], F]: ...
def compile_kernel(
    function: Any = None, *, fastmath: bool = False, inline: bool = False, allocates: bool = True
) -> Any:
    """Decorate `function` to compile on first use, release the GIL, and cache on disk if possible.

    `fastmath` allows floating-point reassociation, which vectorizes sums. `inline` inlines the
    function into its callers, and is for small helpers of hot loops. A kernel that
    neither `allocates` nor returns an array omits the atomic reference counts of its arrays.
    """
    if function is None:
        return partial(compile_kernel, fastmath=fastmath, inline=inline, allocates=allocates)
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath and {"reassoc"}}
    options |= {"nopython": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    options |= {"inline": "always" if inline else "never"}
    kernel = _Kernel(function, targetoptions=options, pipeline_class=_KernelCompiler)
    with suppress(RuntimeError, OSError):  # no writable cache directory
        kernel._cache = KernelCache(function)
    return kernel


def get_cache_directory() -> str | None:
    """Return the directory of the kernel cache, or None if none is writable."""
    with suppress(RuntimeError, OSError):
        directory = KernelCache(as_read_only).cache_path
        return directory if os.access(directory, os.W_OK) else None
    return None


def as_read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view of `array`, so that all callers share one compiled signature."""
    view = array.view()
    view.flags.writeable = False
    return view
