"""The chart without a plan: three sites under one disruption budget. The tests build on each other."""

import json

import pytest

from kube import (
    CHART,
    CHECKOUT,
    IMAGE,
    SMALL,
    Failed,
    Namespace,
    image_values,
    no_failed_command,
    wait_until,
)

VALUES = {
    "image": image_values(),
    # Slow enough for a rebuild to be seen.
    "site": {"resources": SMALL, "settings": {"repair_bytes_per_second": 1 << 20}},
    "injection": {"enabled": True},
    "monitoring": {"podMonitor": True, "rules": True},
}


@pytest.fixture(scope="module")
def demo():
    namespace = Namespace("demo")
    yield namespace
    namespace.delete()


def test_a_missing_image_fails_the_install_by_name_and_makes_nothing(demo):
    missing = {"tag": "missing", "pullPolicy": "Never", "pullTimeoutSeconds": 2}
    with pytest.raises(Failed, match="pando-image-pull"):
        demo.helm("install", "pando", CHART, values={"image": missing})
    assert demo.names("statefulsets") == []


def test_the_next_try_starts_the_demo_with_or_without_the_prometheus_operator(demo):
    notes = demo.helm("upgrade", "--install", "pando", CHART, "--wait", values=VALUES)
    has_operator = "podmonitors" in demo.kubectl("api-resources", "-o", "name")
    assert ("no Prometheus operator" in notes) != has_operator
    assert "Linearizable" in demo.helm("test", "pando", "--logs")


def test_the_example_app_installs_as_it_stands(demo):
    app = CHECKOUT / "helm/examples/app"
    demo.helm("install", "counter", app, "--wait", values={"pando": {"image": IMAGE}})
    wait_until("it counts", lambda: demo.redis("deploy/counter", "GET", "visits").isdigit())


def test_an_upgrade_keeps_the_certificates(demo):
    before = demo.get("secret", "pando-site")["data"]
    demo.helm("upgrade", "pando", CHART, values=VALUES)
    assert demo.get("secret", "pando-site")["data"] == before


def evict(demo, pod):
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
    path = f"/api/v1/namespaces/{demo.name}/pods/{pod}/eviction"
    demo.kubectl("create", "--raw", path, "-f", "-", stdin=json.dumps(eviction))


def test_a_lost_volume_heals_by_itself_while_the_budget_refuses_an_eviction(demo):
    demo.start_load_pod()
    pairs = [word for number in range(1000) for word in [f"key-{number}", "kept"]]
    assert demo.redis("deploy/counter", "MSET", *pairs) == "OK"

    def is_rebuilding():
        try:
            return "rebuilds itself" in demo.kubectl("logs", "pando-0")
        except Failed:
            return False

    def may_evict():
        return demo.get("pdb", "pando")["status"]["disruptionsAllowed"] == 1

    with no_failed_command([demo]):
        demo.kubectl("delete", "pvc", "data-pando-0", "--wait=false")
        demo.kubectl("delete", "pod", "pando-0")
        wait_until("the new pod rebuilds", is_rebuilding)
        assert not demo.is_ready("pando-0")
        with pytest.raises(Failed, match="disruption budget"):
            evict(demo, "pando-1")
        wait_until("the budget allows it", may_evict)
        evict(demo, "pando-1")
        assert demo.redis("deploy/counter", "EXISTS", *pairs[::2]) == "1000"
        demo.wait_for_every_site()


def test_the_helm_test_fails_while_a_site_does_not_vote(demo):
    demo.kubectl("scale", "statefulset/pando", "--replicas=2")
    wait_until("the pod has gone", lambda: not demo.get("pod", "pando-2"))
    with pytest.raises(Failed, match="cannot reach demo-2"):
        demo.helm("test", "pando", "--logs")


def test_an_uninstall_leaves_no_test_pod(demo):
    assert demo.get("pod", "pando-test")
    demo.helm("uninstall", "pando")
    wait_until("it has gone", lambda: not demo.get("pod", "pando-test"), seconds=30)
