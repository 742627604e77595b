"""Compilation with Numba, cached on disk where a folder and its space allow it.

By itself, Numba optimises every function three times and turns it into machine code, and does all that again
inside each caller. Here a kernel is optimised once, together with its parts. Kernels count no references, so
they can't allocate: their callers pass them arrays from `workspace`.

To write a kernel, mark it `@compiled` and its parts `@inlined`. Its cache is keyed by the CPU and by all the
source that it imports, so an upgrade compiles afresh, and unlike machines can share a home folder.
"""

import gc
import glob
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.serialize import dumps

from qsclearn.engine.stamps import stamp_of

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_WRAPPER = "_ZN7cpython"  # begins the name of the function that unpacks a call from Python
# Numba's passes for what no kernel has: array expressions, and functions that it inlines itself.
_NEEDLESS = "NopythonRewrites", "InlineInlinables", "InlineOverloads"
_FILE_ERRORS = OSError, EOFError, pickle.UnpicklingError
_COMPILER = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__


class _Files:
    """One kernel's compilations, each in a file named after all that it depends on.

    This takes the place of Numba's index of numbered files. That notices a change only in the kernel's own
    file, and two processes that write at once can leave it pointing at the other's code.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self.folder, self.kernel = Path(folder), f"{source.stem}.{function.__name__}-"
        self.version = self.kernel + stamp_of(source)

    def _path(self, key: Any) -> Path:
        """Numba's key holds the argument types, the CPU with its features, and the closure's values."""
        digest = hashlib.sha256(repr((key, _COMPILER)).encode()).hexdigest()
        return self.folder / f"{self.version}-{digest[:16]}.nbc"

    def load(self, key: Any) -> Any:
        stored_key, code = pickle.loads(self._path(key).read_bytes())
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        for path in self.folder.glob(f"{glob.escape(self.kernel)}*.nbc"):
            if not path.name.startswith(self.version):
                path.unlink(missing_ok=True)
        partial = self.folder / f"{uuid.uuid4().hex}.partial"  # nodes of a cluster can share a process id
        try:
            partial.write_bytes(dumps((key, code)))
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class _OptionalCache(FunctionCache):
    """A cache that only saves time: on a full disk, or with a damaged file, the kernel is compiled afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _FILE_ERRORS:
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(*_FILE_ERRORS):
            super().save_overload(signature, result)


class _KernelCode(JITCodeLibrary):
    """The code of a kernel, whose functions are optimised together and not also one by one."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            # The wrapper is long, runs once a call, and would take in a second copy of the kernel.
            if function.name.startswith(_WRAPPER) and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        # Tuned for no processor in particular, LLVM makes fewer copies of loops whose length it can't see.
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(features=self.codegen._tm_features)  # noqa: SLF001
        builder = llvm.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartCode(_KernelCode):
    """The code of a part. Its callers take it as it is, and it gets no machine code of its own."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, "linkonce_odr")
        _set_linkage(self._final_module, "available_externally")


def _set_linkage(module: Any, linkage: str) -> None:
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = linkage


class _Compiler(Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        kind = _PartCode if self.state.flags.no_cpython_wrapper else _KernelCode
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # Numba makes millions of objects, and each full collection also visits all of torch's
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS]
        return [pipeline]


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher: Any = numba.njit(pipeline_class=_Compiler, **_OPTIONS, **options)(function)
    template_for = dispatcher.get_call_template

    def without_literals(kinds: Any, keywords: Any) -> Any:
        """Numba would compile a callee anew for each constant argument. LLVM puts those in anyway."""
        return template_for(tuple(map(numba.types.unliteral, kinds)), keywords)

    dispatcher.get_call_template = without_literals
    return dispatcher


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel to call from Python. It runs without the interpreter's lock."""
    kernel = _jitted(function)
    # As `cache=True` does. It raises where no folder is writable.
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)  # noqa: SLF001
    return kernel


def inlined(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A part of a kernel, which only compiled code may call. The options are Numba's."""
    return _jitted(function, forceinline=True, no_cpython_wrapper=True, **options)
