"""One small fit, which the tests of the page and of the plots share."""

import pytest
from report_support import bursty

import qsclearn


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    out = tmp_path_factory.mktemp("fit") / "run"
    record = qsclearn.simulate(bursty(), 6000, seed=0)
    return qsclearn.fit(record, model="classical", size=2, delay=0, starts=2, out=out, progress=False)
