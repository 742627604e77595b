"""Compilation."""

import numba
import pytest

from qsclearn.engine import jit


def test_kernels_compile_where_no_folder_can_hold_a_cache():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # it has no file, so Numba finds no folder for it
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(scope["double"])
    assert jit.compiled(scope["double"])(2) == 4
