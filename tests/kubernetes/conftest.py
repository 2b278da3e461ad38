import os
from pathlib import Path

import pytest

from tools import run


@pytest.fixture(scope="session", autouse=True)
def own_namespaces():
    if os.getpid() != 1 or run("ip", "route", "show"):
        pytest.exit("these tests change the network; run scripts/check-kubernetes.sh", 2)
    os.umask(0o022)
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    run("ip", "link", "set", "lo", "up")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
