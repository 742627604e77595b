"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

import qsclearn
from qsclearn.cli import main
from qsclearn.cli.arguments import READING
from qsclearn.fitting.settings import Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"scale.md"}  # it starts processes, as tests/training does


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES],
)
def test_examples_run(page, here):
    namespace = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.splitlines():
            if line.startswith("qsclearn "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]*[./][^)#]*)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text() + (ROOT / "docs" / "files.md").read_text()
    names = [*qsclearn.__all__, *READING, *(entry.name for entry in fields(Settings))]
    assert [name for name in names if f"`{name}" not in text] == []
    assert all(getattr(qsclearn, name) for name in qsclearn.__all__)
