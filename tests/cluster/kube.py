"""A namespace of the current cluster, driven with kubectl and helm as an operator would."""

import contextlib
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CHART = CHECKOUT / "helm/pando"
IMAGE = os.environ["PANDO_IMAGE"]
PANDO = Path(os.environ["PANDO_BIN"]) / "pando"
SMALL = {"requests": {"cpu": "20m", "memory": "64Mi"}, "limits": {"memory": "1Gi"}}
RESTRICTED = {
    "runAsNonRoot": True,
    "runAsUser": 65532,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}


class Failed(Exception):
    """A command failed. The message holds what it printed."""


def run(*command, stdin=""):
    words = [str(word) for word in command]
    done = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=400, check=False
    )
    if done.returncode != 0:
        raise Failed(f"{words[0]} exited with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(what, condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain until {what}"
        time.sleep(0.5)
    return result


def at_once(action, items):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(action, items))


def image_values(image=IMAGE):
    repository, _, tag = image.rpartition(":")
    return {"repository": repository, "tag": tag}


class Namespace:
    """It enforces the restricted Pod Security Standard."""

    def __init__(self, purpose):
        self.name = f"pando-check-{purpose}-{os.urandom(3).hex()}"
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.apply({"kind": "Namespace", "metadata": {"name": self.name, "labels": labels}})

    def kubectl(self, *arguments, stdin=""):
        return run("kubectl", "--namespace", self.name, *arguments, stdin=stdin)

    def helm(self, *arguments, values=None):
        """`values` goes on top of any files in `arguments`."""
        command = ["helm", "--namespace", self.name, *arguments, "--timeout", "240s"]
        return run(*command, *(["-f", "-"] if values else []), stdin=json.dumps(values))

    def apply(self, resource):
        self.kubectl("apply", "-f", "-", stdin=json.dumps({"apiVersion": "v1"} | resource))

    def get(self, *what):
        """`None` if there is no such object."""
        return json.loads(self.kubectl("get", *what, "--ignore-not-found", "-o", "json") or "null")

    def names(self, kind, *options):
        return self.kubectl("get", kind, *options, "-o", "jsonpath={..metadata.name}").split()

    def is_ready(self, pod):
        conditions = (self.get("pod", pod) or {}).get("status", {}).get("conditions", [])
        return any(it["type"] == "Ready" and it["status"] == "True" for it in conditions)

    def pando(self, command, *arguments, stdin="", release="pando"):
        words = ["pando", command, "--config", "admin.toml", *arguments]
        return self.kubectl("exec", "-i", f"deploy/{release}-admin", "--", *words, stdin=stdin)

    def wait_for_every_site(self, release="pando"):
        self.pando("status", "--strict", "--wait", "180", release=release)

    def redis(self, pod, *command, stdin=""):
        words = ["exec", "-i", pod, "-c", "app", "--", "redis-cli", *command]
        return self.kubectl(*words, stdin=stdin).strip()

    def start_pod(self, name, container, labels=None, spec=None):
        """With the label that asks for a sidecar, unless `labels` says otherwise."""
        container = {"name": "app", "securityContext": RESTRICTED} | container
        metadata = {"name": name, "labels": {"pando-sidecar": "true"} if labels is None else labels}
        spec = (spec or {}) | {"containers": [container], "terminationGracePeriodSeconds": 2}
        self.apply({"kind": "Pod", "metadata": metadata, "spec": spec})
        wait_until(f"{name} is ready", lambda: self.is_ready(name))

    def start_load_pod(self, **options):
        # Without a WAN to wait for, the clients would take all of a small machine.
        resources = {"requests": {"cpu": "10m"}, "limits": {"cpu": "100m"}}
        container = {"image": IMAGE, "command": ["sleep", "infinity"], "resources": resources}
        self.start_pod("load", container, **options)

    def delete(self):
        """Prints what would explain a failure, which pytest shows only after one."""
        print(self.kubectl("get", "pods,jobs"))
        for pod in self.names("pods"):
            with contextlib.suppress(Failed):
                print(f"== {pod}", self.kubectl("logs", pod, "--all-containers", "--tail=30"))
        # These would outlive the namespace.
        for kind in ["mutatingadmissionpolicybindings", "mutatingadmissionpolicies"]:
            name = f"pando-sidecar.{self.name}.pando"
            self.kubectl("delete", kind, name, "--ignore-not-found")
        self.kubectl("delete", "namespace", self.name, "--wait=false")


@contextlib.contextmanager
def no_failed_command(namespaces, *options):
    """Runs `verify` in each namespace's load pod for as long as the block takes."""
    verify = ["pando-loadtest", "verify", "--redis", "127.0.0.1:6379", "--json", *options]
    verify += ["--duration", "900", "--until-eof"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with contextlib.ExitStack() as stack:
        commands = [
            ["kubectl", "exec", "-i", "--namespace", it.name, "load", "-c", "app", "--", *verify]
            for it in namespaces
        ]
        runs = [stack.enter_context(subprocess.Popen(it, text=True, **pipes)) for it in commands]
        for process in runs:
            assert "The clients are running" in process.stderr.readline()
        yield
        outputs = at_once(lambda process: process.communicate(timeout=300), runs)
    for process, (output, errors) in zip(runs, outputs, strict=True):
        assert process.returncode == 0, errors
        verdict = json.loads(output)
        print(output)
        failures = [*verdict["bank_failures"].values(), *verdict["list_failures"].values()]
        assert verdict["tryagain"] + verdict["unknown"] + sum(failures) == 0
        assert verdict["answered"] > 100
