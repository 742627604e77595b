"""Compilation."""

from contextlib import contextmanager

import numba
import pytest

from qsclearn.engine import jit

SOURCE = "def times(x): return {} * x"


def test_kernels_compile_where_no_folder_can_hold_a_cache():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # it has no file, so Numba finds no folder for it
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.compiled(scope["double"])(2) == 4


@pytest.fixture
def kernel_of(tmp_path, monkeypatch):
    """Compiles a function that multiplies by some factor, as a new process would, always from one file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "kernels.py"

    def build(factor):
        if not path.exists() or path.read_text() != SOURCE.format(factor):
            path.write_text(SOURCE.format(factor))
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


@pytest.mark.parametrize("room", [0, 3000], ids=["none", "for the index alone"])
def test_a_full_disk_runs_uncached_and_leaves_no_old_code_to_be_loaded(kernel_of, room):
    assert kernel_of(2)(1) == 2
    changed = kernel_of(300)
    with files_of_at_most(room):
        found = changed(1)
    assert found == kernel_of(300)(1) == 300
    again = kernel_of(300)
    assert again(1) == 300 and again.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_was_cut_short_is_replaced(kernel_of, tmp_path, suffix):
    kernel_of(2)(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:100])
    repaired, again = kernel_of(2), kernel_of(2)
    assert repaired(1) == again(1) == 2 and again.stats.cache_hits
