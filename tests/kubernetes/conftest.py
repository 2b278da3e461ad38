import os
import shutil
from pathlib import Path

import pytest

from tools import CHECKOUT, run


@pytest.fixture(scope="session", autouse=True)
def own_namespaces():
    if os.getpid() != 1 or run("ip", "route", "show"):
        pytest.exit("these tests change the network; run scripts/check-kubernetes.sh", 2)
    os.umask(0o022)
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    run("ip", "link", "set", "lo", "up")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")


@pytest.fixture(scope="session")
def app_charts(tmp_path_factory):
    """A copy of helm/examples in which the app charts have their dependency."""
    copy = shutil.copytree(CHECKOUT / "helm", tmp_path_factory.mktemp("charts") / "helm")
    for chart in copy.glob("examples/*/Chart.yaml"):
        run("helm", "dependency", "build", "--skip-refresh", chart.parent)
    return copy / "examples"
