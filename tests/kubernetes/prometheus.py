"""A real Prometheus, configured from the chart's PodMonitor and PrometheusRule."""

import json
import subprocess
import urllib.parse

import yaml

from cluster import HTTP
from tools import NAMESPACE, find, wait_until

ADDRESS = "127.0.0.1:9090"


def targets(monitor, pods):
    """What the Prometheus operator makes of a PodMonitor."""
    assert monitor["spec"]["selector"] == {}
    (endpoint,) = monitor["spec"]["podMetricsEndpoints"]
    return [
        {
            "targets": [f"{pod.ip}:{port['containerPort']}"],
            "labels": {"namespace": NAMESPACE, "pod": pod.name, "container": it.spec["name"]},
        }
        for pod in pods
        for it in pod.containers
        for port in it.spec.get("ports", [])
        if port["name"] == endpoint["port"]
    ]


class Prometheus:
    """It scrapes and evaluates every second, and a minute of an alert's `for` takes a second."""

    def __init__(self, objects, pods, directory):
        monitor, rules = find(objects, "PodMonitor"), find(objects, "PrometheusRule")["spec"]
        rules = json.loads(json.dumps(rules))
        for rule in [rule for group in rules["groups"] for rule in group["rules"]]:
            if "for" in rule:
                rule["for"] = rule["for"].translate(str.maketrans("mh", "sm"))
        (endpoint,) = monitor["spec"]["podMetricsEndpoints"]
        self.targets = targets(monitor, pods)
        job = {
            "job_name": "podMonitor/pando",
            "honor_labels": endpoint["honorLabels"],
            "static_configs": self.targets,
            "relabel_configs": [
                {key.replace("Label", "_label"): value for key, value in it.items()}
                for it in endpoint["relabelings"]
            ],
        }
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [job],
        }
        (directory / "rules.yaml").write_text(yaml.safe_dump(rules))
        (directory / "prometheus.yaml").write_text(yaml.safe_dump(config))
        self.process = subprocess.Popen(
            [
                "prometheus",
                f"--config.file={directory}/prometheus.yaml",
                f"--storage.tsdb.path={directory}/data",
                f"--web.listen-address={ADDRESS}",
                "--log.level=warn",
            ]
        )
        wait_until("Prometheus is ready", self.is_ready)

    def is_ready(self):
        assert self.process.poll() is None, "Prometheus exited"
        try:
            HTTP.open(f"http://{ADDRESS}/-/ready", timeout=5).close()
        except OSError:
            return False
        return True

    def get(self, path, **parameters):
        url = f"http://{ADDRESS}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with HTTP.open(url, timeout=10) as response:
            return json.load(response)["data"]

    def query(self, expression):
        """The labels of each series that has a number."""
        result = self.get("query", query=expression)["result"]
        return [it["metric"] for it in result if it["value"][1] != "NaN"]

    def firing(self, alert):
        return self.query(f'ALERTS{{alertname="{alert}", alertstate="firing"}}')

    def stop(self):
        self.process.terminate()
        self.process.wait(30)
