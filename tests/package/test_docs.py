"""The code in the README and the docs runs, prints what they show, and their links lead somewhere."""

import re
from dataclasses import fields

import pytest

import qsclearn
from experiments import pages, pictures
from qsclearn.cli.arguments import READING
from qsclearn.fitting.settings import Settings

ROOT = pages.ROOT
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {"scale.md"}  # it starts processes, as tests/training does
DECIMAL = re.compile(r"-?\d+\.\d+")
# Room for another optimum of the search: in bits, and in the probabilities of a source or an error.
BITS, OTHERS = 0.002, 0.015


def agrees(shown, printed):
    """Whether two lines have the same words, and nearly the same numbers."""
    if DECIMAL.sub("#", shown).split() != DECIMAL.sub("#", printed).split():
        return False
    own, other = ([float(number) for number in DECIMAL.findall(line)] for line in (shown, printed))
    return own == pytest.approx(other, abs=BITS if "+/-" in shown else OTHERS)


def unprinted(shown, printed):
    """The shown lines that were not printed, in their order. "..." stands for lines that are left out."""
    rest = iter(printed.splitlines())
    lines = (line for line in shown.splitlines() if line != "...")
    return [line for line in lines if not any(agrees(line, other) for other in rest)]


def test_a_wrong_figure_or_word_is_noticed():
    printed = "size 2\nnotes\n  bound  0.5010 +/- 0.0100\n"
    assert unprinted("size 2\n...\nbound 0.5000 +/- 0.0100", printed) == []
    for wrong in "size 3", "bound 0.5040 +/- 0.0100", "bound -0.5010 +/- 0.0100", "notes\nsize 2":
        assert unprinted(wrong, printed)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if pages.blocks(page)
    ],
)
def test_examples_run_and_print_what_is_shown(page, here, monkeypatch):
    variables, outputs = pages.run(page)
    for shown, printed in outputs:
        assert shown.strip() and unprinted(shown, printed) == [], printed
    if draw := pictures.PICTURES.get(page.relative_to(ROOT).as_posix()):
        monkeypatch.setattr(pictures, "FRESH", 5000)
        (out := here / "pictures").mkdir()
        draw(variables, out)
        linked = re.findall(r"images/([\w-]+\.png)", page.read_text())
        assert sorted(path.name for path in out.iterdir()) == sorted(linked)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]*[./#][^)\s]*)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_reference_lists_every_public_name_and_flag():
    text = (ROOT / "docs" / "reference.md").read_text() + (ROOT / "docs" / "files.md").read_text()
    names = [*qsclearn.__all__, *READING, *(entry.name for entry in fields(Settings))]
    assert [name for name in names if f"`{name}" not in text] == []
    assert all(getattr(qsclearn, name) for name in qsclearn.__all__)
