import shutil

import pytest

from tools import CHECKOUT, run


@pytest.fixture(scope="session")
def app_charts(tmp_path_factory):
    """A copy of helm/examples in which the app charts have their dependency."""
    copy = shutil.copytree(CHECKOUT / "helm", tmp_path_factory.mktemp("charts") / "helm")
    for chart in copy.glob("examples/*/Chart.yaml"):
        run("helm", "dependency", "build", "--skip-refresh", chart.parent)
    return copy / "examples"
