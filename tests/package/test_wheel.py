"""The built wheel works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qsclearn

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("with_demo", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_wheel_has_every_file_and_runs(tmp_path, with_demo):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "qsclearn", source / "qsclearn", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)

    def python(*words):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", source)
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("dist/*.whl"))
    assert python("-c", "import qsclearn; print(qsclearn.__file__)").startswith(str(site))

    def files(folder):
        found = (path for path in (folder / "qsclearn").rglob("*") if path.is_file())
        return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}

    assert files(site) == files(source)
    command = site / "bin" / "qsclearn"
    assert python(command, "--version") == f"qsclearn {qsclearn.__version__}\n"
    if with_demo:  # it compiles the kernels afresh
        assert json.loads(python(command, "demo", "--json"))["lower_bound"] > 0.3
