"""What the chart looks up in the cluster, against an API server that only answers reads."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tools import CHART, EXAMPLES, NAMESPACE, Failed, render, run

REGION = ["-f", EXAMPLES / "region.yaml"]
RESOURCES = {"ConfigMap": "configmaps", "Secret": "secrets"}


@pytest.fixture
def upgrade(tmp_path):
    """A function that renders the chart for a cluster which holds the objects given."""
    documents = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            found = documents.get(self.path.partition("?")[0])
            self.send_response(200 if found else 404)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(found).encode() if found else b"")

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    config = {
        "current-context": "it",
        "contexts": [{"name": "it", "context": {"cluster": "it"}}],
        "clusters": [
            {"name": "it", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}
        ],
    }
    (tmp_path / "kubeconfig").write_text(json.dumps(config))

    def upgrade(installed, *arguments):
        kinds = [{"kind": kind, "name": it, "namespaced": True} for kind, it in RESOURCES.items()]
        documents.clear()
        documents["/api/v1"] = {"groupVersion": "v1", "resources": kinds}
        for it in installed:
            if resource := RESOURCES.get(it["kind"]):
                path = f"/api/v1/namespaces/{NAMESPACE}/{resource}/{it['metadata']['name']}"
                documents[path] = it
        cluster = ["--dry-run=server", "--kubeconfig", tmp_path / "kubeconfig"]
        # Helm 4 would ask for all of the API's discovery.
        return render(*cluster, *arguments, helm="helm3")

    yield upgrade
    server.shutdown()
    server.server_close()


def test_the_demo_keeps_its_certificates_unless_one_is_gone(upgrade):
    installed = upgrade([])
    secrets = [it for it in installed if it["kind"] == "Secret"]
    assert upgrade(installed) == installed
    authorities = {it["data"]["ca.crt"] for it in upgrade(secrets[1:]) if it["kind"] == "Secret"}
    assert len(authorities) == 1 and secrets[0]["data"]["ca.crt"] not in authorities


def test_an_upgrade_that_forgets_the_values_does_not_turn_a_region_into_the_demo(upgrade):
    installed = upgrade([], *REGION)
    assert upgrade(installed, *REGION) == installed
    with pytest.raises(Failed, match="belongs to deployment .* pass the region's file"):
        upgrade(installed, "--set", "image.tag=0.2.0")


def test_an_upgrade_with_another_regions_or_older_values_is_refused(upgrade):
    installed = upgrade([], *REGION)
    with pytest.raises(Failed, match="belongs to region .* check the kube context"):
        upgrade(installed, *REGION, "--set", "region=westus")
    (plan,) = (it["data"] for it in installed if "plan.toml" in it.get("data", {}))
    plan["plan.toml"] = "shards = 3\n" + plan["plan.toml"]
    with pytest.raises(Failed, match="plan has 3 shards; keep site.replicas=3"):
        upgrade(installed, *REGION)
    assert upgrade(installed, *REGION, "--set", "site.replicas=3")


def test_the_notes_give_the_address_and_the_first_start():
    notes = run("helm", "install", "pando", CHART, "--dry-run=client", *REGION).split("NOTES:")[1]
    assert "pando-0.eastus.example.com:7000 -> Service pando-0" in notes
    assert "pando start --config admin.toml" in notes
