"""Compilation."""

import ast
import gc
import importlib
import sys
from contextlib import contextmanager
from pathlib import Path

import numba
import pytest

from qsclearn.engine import jit, stamps

SOURCE = "def times(x): return {} * x"


def test_kernels_compile_where_no_folder_can_hold_a_cache():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # it has no file, so Numba finds no folder for it
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.compiled(scope["double"])(2) == 4


@pytest.mark.parametrize("collecting", [True, False])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(collecting):
    kernel = jit.compiled(lambda x: x.absent)
    gc.enable() if collecting else gc.disable()
    try:
        with pytest.raises(numba.TypingError):
            kernel(1)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def as_in_a_new_process():
    for function in stamps._read, stamps._imported, stamps.stamp_of:
        function.cache_clear()


@pytest.fixture
def kernel_of(tmp_path, monkeypatch):
    """Compiles a function that multiplies by some factor, as a new process would, always from one file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "kernels.py"

    def build(factor):
        if not path.exists() or path.read_text() != SOURCE.format(factor):
            path.write_text(SOURCE.format(factor))
        as_in_a_new_process()
        scope = {"__name__": __name__}
        exec(compile(path.read_text(), path, "exec"), scope)
        return jit.compiled(scope["times"])

    return build


@contextmanager
def files_of_at_most(size):
    """Writing more then fails, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("room", [0, 3000], ids=["none", "for a part"])
def test_a_full_disk_runs_uncached_and_leaves_no_old_code_to_be_loaded(kernel_of, room):
    assert kernel_of(2)(1) == 2
    changed = kernel_of(300)
    with files_of_at_most(room):
        found = changed(1)
    assert found == kernel_of(300)(1) == 300
    again = kernel_of(300)
    assert again(1) == 300 and again.stats.cache_hits


def test_a_cache_file_that_was_cut_short_is_replaced(kernel_of, tmp_path):
    kernel_of(2)(1)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:100])
    repaired, again = kernel_of(2), kernel_of(2)
    assert repaired(1) == again(1) == 2 and again.stats.cache_hits


def test_a_constant_that_changes_two_imports_away_is_compiled_in_again(tmp_path, monkeypatch):
    files = {
        "__init__.py": "",
        "inner/__init__.py": "from toy.inner import (\n    constants,\n)\nFACTOR = constants.FACTOR",
        "kernels.py": "from toy.inner import FACTOR\ndef times(x): return FACTOR * x",
    }
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    for factor, is_cached in (3, False), (3, True), (4, False):
        for name, text in (files | {"inner/constants.py": f"FACTOR = {factor}"}).items():
            (tmp_path / "toy" / name).write_text(text)
        as_in_a_new_process()
        kernel = jit.compiled(importlib.import_module("toy.kernels").times)
        assert kernel(1) == factor and bool(kernel.stats.cache_hits) == is_cached
        for name in "toy", "toy.inner", "toy.inner.constants", "toy.kernels":
            del sys.modules[name]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_the_stamp_sees_every_import_that_python_does():
    package = Path(jit.__file__).parents[1]
    sources = stamps.sources_of(package / "channels" / "readout" / "fused.py")
    assert package / "channels" / "densities.py" in sources and package / "workflow.py" not in sources
    for path in [*package.glob("engine/**/*.py"), *package.glob("channels/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                names = {f"{node.module}.{alias.name}" for alias in node.names}
                assert not node.level and names <= set(stamps._read(path)[1]), path


def test_two_kinds_of_cpu_and_two_signatures_share_no_file(kernel_of, tmp_path, monkeypatch):
    def written():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.nb?")}

    assert kernel_of(2)(1) == 2
    first, other = written(), kernel_of(2)
    with monkeypatch.context() as patch:
        patch.setattr(type(other.targetctx.codegen()), "magic_tuple", lambda _: ("x86", "another", "+avx9"))
        assert other(1) == 2 and not other.stats.cache_hits
    assert kernel_of(2)(1.5) == 3
    assert len(written()) == 3 and first.items() <= written().items()
