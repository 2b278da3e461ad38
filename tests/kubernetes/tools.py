"""Running helm, kubectl and pando as an operator would."""

import json
import os
import subprocess
import time
from pathlib import Path

import yaml

CHECKOUT = Path(__file__).resolve().parents[2]
CHART = CHECKOUT / "helm/pando"
EXAMPLES = CHECKOUT / "helm/examples"
MANIFESTS = CHECKOUT / "deploy/k8s"
BINARIES = Path(os.environ["PANDO_BIN"])
NAMESPACE = "shop"


class Failed(Exception):
    """A command failed. The message holds what it printed."""


def run(*command, stdin=None, cwd=None):
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, cwd=cwd, capture_output=True, text=True, timeout=90, check=False
    )
    if done.returncode != 0:
        raise Failed(f"{words[0]} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def parse(text):
    return [it for it in yaml.load_all(text, yaml.CSafeLoader) if it]


def render(*arguments, chart=CHART, release="pando", values=None, helm="helm"):
    """The objects of a release. `values` goes on top of any files in `arguments`."""
    command = [helm, "template", release, chart, "--namespace", NAMESPACE, *arguments]
    return parse(run(*command, "-f", "-", stdin=json.dumps(values or {})))


def find(objects, kind, name=None):
    (found,) = [
        it for it in objects if it["kind"] == kind and name in (None, it["metadata"]["name"])
    ]
    return found


def with_sidecar_patch(objects, directory):
    """`objects` after Kustomize has applied deploy/k8s/sidecar."""
    (directory / "app.yaml").write_text(yaml.safe_dump_all(objects))
    component = os.path.relpath(MANIFESTS / "sidecar", directory)
    (directory / "kustomization.yaml").write_text(
        yaml.safe_dump({"resources": ["app.yaml"], "components": [component]})
    )
    return parse(run("kubectl", "kustomize", directory))


def app_without_sidecar():
    """The example app as it was before Pando, labelled for the patch."""
    (app,) = parse((MANIFESTS / "app.yaml").read_text())
    app["metadata"]["labels"] = {"pando-sidecar": "true"}
    pod = app["spec"]["template"]["spec"]
    del pod["initContainers"], pod["volumes"]
    return app


def wait_until(what, condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain until {what}"
        time.sleep(0.2)
    return result
