"""The built wheel works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import qsclearn

ROOT = Path(__file__).parents[2]


def test_the_wheel_runs_the_demo(tmp_path):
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
    assert (site / "qsclearn" / "py.typed").exists()
    command = site / "bin" / "qsclearn"
    assert python(command, "--version") == f"qsclearn {qsclearn.__version__}\n"
    demo = json.loads(python(command, "demo", "--json"))
    assert 0 < demo["rate"] - demo["fresh_lower_bound"] < 0.001 and demo["memoryless_bound"] < 0.01
    assert (tmp_path / "runs" / "demo" / "report.html").exists()
