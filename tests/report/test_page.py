"""The report's page: its order, its text, and what it leaves untouched."""

import base64
import io
import logging
import re
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
from report_support import axis, result_of, simulated

import qsclearn
from qsclearn import FiniteStateChannel, Record, plots
from qsclearn.report.page import write_report
from qsclearn.summaries import Remarks, Row, Table


class Page(HTMLParser):
    def __init__(self, result, folder, title="run.csv"):
        super().__init__()
        self.tags, self.text, self.pictures, self.path = set(), "", {}, folder / "report.html"
        write_report(result, self.path, title)
        self.feed(self.path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            kind, _, content = dict(attributes)["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures[dict(attributes)["alt"]] = ElementTree.fromstring(base64.b64decode(content))

    def handle_data(self, data):
        self.text += data


def test_the_page_opens_with_the_bound_and_every_warning(fitted, tmp_path):
    result = replace(fitted, cautions=("It drifts.", "It is short."), notes=("Eight levels.",))
    page = Page(result, tmp_path)
    low, high = result.lower_bound.interval()
    expected = [f"{low:.4f} to {high:.4f}", f"no memory gives {result.memoryless_bound.value:.4f}"]
    expected += [*result.warnings, *result.notes, "classical, size 2", "Autocorrelation"]
    expected += ["Steady and initial state", "The memory along the record", "Time scales", "Calibration"]
    places = [page.text.index(text) for text in expected]
    assert places == sorted(places) and len(page.pictures) == 12
    assert page.path.stat().st_size < 1e6 and not re.search("https?:|url\\(", page.path.read_text("utf-8"))


def test_a_record_with_no_input_opens_with_its_model_and_findings_follow_the_figures(tmp_path):
    channel = FiniteStateChannel.from_law([[0.9, 0.1]])
    blocks = [Table("Own <i>", [Row("drive", " 0.30 +/- 0.01", "free")]), Remarks("Tried", ["more"]), "A\nB"]
    finding = SimpleNamespace(summary=lambda: [*blocks, Table("Empty", []), ""])
    changes = {"lower_bound": None, "refusal": "No input.", "misfit": finding}
    page = Page(result_of(channel, simulated(channel, [1] * 50), **changes), tmp_path)
    expected = ["The model is one with no memory", "No input.", "The fitted model", "Chances of the outputs"]
    expected += ["Figures on the test part", "Own <i>", "0.30 ± 0.01", "Tried", "A\nB", "What was tried"]
    places = [page.text.index(text) for text in expected]
    assert places == sorted(places) and "No bound" not in page.text and "Empty" not in page.text


def test_user_text_stays_text_and_nothing_global_is_touched(tmp_path, recwarn, caplog, capfd):
    labels = ["$\\bad{$", "_<b>&", "中\x07"]
    channel = FiniteStateChannel.from_law([[0.7, 0.2, 0.1]], outputs=labels)
    nasty = "<script>alert(1)</script>"
    result = result_of(channel, simulated(channel, [500]), lower_bound=None, refusal=nasty, notes=(nasty,))
    with caplog.at_level(logging.WARNING), matplotlib.rc_context({"text.usetex": True}):
        page = Page(result, tmp_path, nasty + "\udcff")
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"
    assert not {"script", "b", "a", "link"} & page.tags and page.text.count(nasty) == 4
    assert {"$\\bad{$", "_<b>&", "中\\x07"} <= set(page.pictures["Channel law"].itertext())
    ax = plots.matrices(channel, axis())
    ax.figure.savefig(io.BytesIO(), format="png")
    assert ax.get_xticklabels()[2].get_text() == "\\u4e2d\\x07"
    assert not recwarn.list and not caplog.records and capfd.readouterr() == ("", "")


def test_ten_rows_give_a_page_that_says_what_it_lacks(tmp_path):
    record = Record([0, 1, 1, 0, 1, 0, 0, 0, 1, 1], [0, 1, 1, 0, 0, 0, 0, 1, 1, 1])
    page = Page(qsclearn.fit(record, size=1, progress=False), tmp_path)
    assert "No bound on the information rate" in page.text and "Lower bound" not in page.text
    assert "Only 2 uses can be scored" in page.text and "Calibration: not drawn. Too few" in page.text
