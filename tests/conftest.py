import gc
import os
import re
from pathlib import Path

import hypothesis
import pandas as pd
import pytest
from support import make_trial

import dlong

os.environ["MPLBACKEND"] = "agg"
# Compiling leaves millions of objects, which each full collection would visit.
gc.set_threshold(20_000, 20, 100)

hypothesis.settings.register_profile(
    "quick",
    derandomize=True,
    report_multiple_bugs=False,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")

#: Tests that share kernels run in one process, so that two do not compile the same. The longest groups come first.
GROUPS = {
    "sampler": "test_mixture|test_variates|nongaussian|sampler|test_notebooks",
    "mels": "mels|fastregls|test_cluster",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def group(item):
        shared = (name for name, words in GROUPS.items() if re.search(words, item.nodeid))
        return next(shared, item.path.stem)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    items.sort(key=lambda item: [group(item) != name for name in GROUPS])


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture
def sleep(root):
    return pd.read_csv(root / "examples/sleepstudy.csv")


@pytest.fixture
def trial():
    return make_trial()


@pytest.fixture(params=["lmm", "wiser"])
def fit(request):
    """Either estimator, as a function of a formula and data. WiSER's variance depends on `t`."""
    if request.param == "lmm":
        return dlong.lmm
    return lambda formula, data, **options: dlong.wiser(formula, data, **{"variance": "~ t", **options})
