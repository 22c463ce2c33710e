from pathlib import Path

import hypothesis
import pandas as pd
import pytest
from support import make_trial

import dlong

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
