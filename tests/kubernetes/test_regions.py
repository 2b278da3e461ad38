"""One deployment, from its plan file on, with each region installed in another way.

    east    the chart's own site, the operator's pod, and the example app's chart
    hosted  a site in the sidecar of a StatefulSet app, with certificates from cert-manager
    plain   deploy/k8s, and an app that Kustomize gave its sidecar
    edge    the chart without a site

What tests/cluster covers in a real cluster is left to it. Each test leaves the deployment healthy.
"""

import json
import re
import signal
import subprocess
import time
import tomllib

import pytest

from cluster import HTTP, World
from prometheus import Prometheus
from tools import (
    BINARIES,
    EXAMPLES,
    MANIFESTS,
    NAMESPACE,
    Failed,
    app_without_sidecar,
    parse,
    render,
    run,
    wait_until,
    with_sidecar_patch,
)

RELOAD_SECONDS = 2
# The binary refuses a key that it does not know.
SETTINGS = {
    "site": {
        "settings": {
            "cache_bytes": 1 << 25,
            "memory_bytes": 160 << 20,
            "min_free_bytes": 0,
            "repair_bytes_per_second": 1 << 40,
            "scrub_interval_s": 600,
        }
    },
    "sidecar": {
        "settings": {
            "deadline_ms": 3000,
            "max_value_bytes": 1 << 25,
            "max_clients": 99,
            "hedge_percent": 100,
            "cache_bytes": 0,
        }
    },
}
# Names that YAML, a template or the kubelet could take for something else.
REGIONS = {"east": "East US", "hosted": "Zürich: {{ $(PATH) }} #1", "plain": "no", "edge": "1e3"}
PLAN = """
faults = 1
sites = ["{east}", "{hosted}", "{plain}"]
data_splits = 1
quorums = {{ phase1a = 2, phase1b = 2, phase2 = 2 }}
front_ends = [
    {{ region = "{east}" }},
    {{ region = "{hosted}" }},
    {{ region = "{plain}" }},
    {{ region = "{edge}", delegate = "{east}" }},
]

[[keyspaces]]
prefix = "{{a}}: #"

[addresses]
"{east}" = "pando.east.test:7443"
"{hosted}" = "10.79.0.1:7000"
"{plain}" = "pando.plain.test:7000"
""".format(**REGIONS)


class Files:
    """What `pando init --helm` writes."""

    def __init__(self, directory):
        self.directory, self.plan = directory / "deployment", directory / "plan.toml"
        self.plan.write_text(PLAN)
        run(BINARIES / "pando", "init", "--plan", self.plan, "--out", self.directory, "--helm")
        self.ca = (self.directory / "common/ca.pem").read_text()
        files = self.directory.glob("helm/*.values.yaml")
        by_region = {parse(it.read_text())[0]["region"]: it for it in files}
        self.values = {name: by_region[region] for name, region in REGIONS.items()}

    def secrets(self, name, ca=None):
        """A region's Secrets, or the operator's. With `ca`, as docs/kubernetes.md patches them."""
        slug = name if name == "admin" else self.values[name].name.split(".")[0]
        file = self.directory / f"helm/{slug}.secrets.yaml"
        if not ca:
            return parse(file.read_text())
        patch = json.dumps({"stringData": {"ca.crt": ca}})
        command = ["kubectl", "patch", "--local", "-f", file, "--type=merge", "-p", patch]
        return [json.loads(it) for it in re.split(r"(?<=\n})\n", run(*command, "-o", "json")) if it]

    def issue(self, certificate):
        """The Secret that cert-manager's CA issuer makes for a Certificate."""
        spec, key = certificate["spec"], self.directory / "issued.key"
        assert (spec["privateKey"]["algorithm"], spec["privateKey"]["size"]) == ("ECDSA", 256)
        run("openssl", "ecparam", "-genkey", "-noout", "-name", "prime256v1", "-out", key)
        usages = {"client auth": "clientAuth", "server auth": "serverAuth"}
        extensions = [
            "basicConstraints=critical,CA:FALSE",
            "subjectAltName=critical," + ",".join(f"DNS:{it}" for it in spec["dnsNames"]),
            "extendedKeyUsage=" + ",".join(usages[it] for it in spec["usages"] if it in usages),
        ]
        command = ["openssl", "req", "-x509", "-days", "90", "-subj", "/", "-key", key]
        command += ["-CA", "common/ca.pem", "-CAkey", "keys/ca.key"]
        pem = run(*command, *[f"-addext={it}" for it in extensions], cwd=self.directory)
        data = {"tls.crt": pem, "tls.key": key.read_text()}
        return {"kind": "Secret", "metadata": {"name": spec["secretName"]}, "stringData": data}


class Deployment:
    def __init__(self, world):
        self.world, self.files = world, Files(world.directory)
        self.clusters = {name: world.add_cluster(name) for name in REGIONS}
        self.east, self.hosted, self.plain, self.edge = self.clusters.values()
        self.give_certificates(self.files)

        admin = {"admin": {"secret": "pando-admin", "firstStart": True}}
        monitoring = ["-f", EXAMPLES / "monitoring.yaml"]
        self.east.apply(self.release("east", *monitoring, values=admin | SETTINGS))
        # No write is this fast, so the region burns its budget.
        hopeless = {"sidecar": {"settings": {"write_slo_ms": 1, "slo_target": 0.999}}}
        self.edge.apply(self.release("edge", values=hopeless))
        for cluster in [self.east, self.edge]:
            cluster.apply(render(chart=EXAMPLES / "app", release="counter"))
        self.hosted.apply(render(chart=EXAMPLES / "stateful-app", release="counter"))
        self.install_plain_manifests()
        world.publish("pando.east.test", self.east, "pando-0")
        world.publish("pando.plain.test", self.plain, "pando-0")

        self.before_start = {
            "reply": self.app("east").redis("SET", "early", "1").split()[0],
            "spare sites": re.findall(r"\npando_spare_sites.* (.*)", metrics(self.app("east"))),
            "lives": all(pod.passes("livenessProbe") for pod in world.pods()),
            "app is ready": self.app("east").passes("readinessProbe"),
        }
        self.east.run_hook("post-install")
        self.wait_until_healthy()

    def release(self, name, *arguments, values=None):
        return render("-f", self.files.values[name], *arguments, values=values)

    def give_certificates(self, files, ca=None):
        for name in ["east", "plain", "edge"]:
            self.clusters[name].apply(files.secrets(name, ca))
        for cluster in [self.east, self.plain]:
            cluster.apply(files.secrets("admin", ca))
        examples = ["-f", EXAMPLES / "hosted-site.yaml", "-f", EXAMPLES / "cert-manager.yaml"]
        release = self.release("hosted", *examples, values={"tls": {"ca": ca or files.ca}})
        issued = [files.issue(it) for it in release if it["kind"] == "Certificate"]
        self.hosted.apply(release + issued)

    def install_plain_manifests(self):
        admin = tomllib.loads((self.files.directory / "admin.toml").read_text())
        command = ["kubectl", "create", "configmap", "pando", "--dry-run=client", "-o", "yaml"]
        command += [f"--from-file={MANIFESTS}/config", f"--from-file={self.files.plan}"]
        command += [f"--from-literal=deployment={admin['deployment']}"]
        objects = parse(run(*command, f"--from-literal=region={REGIONS['plain']}"))
        for name in ["site.yaml", "admin.yaml"]:
            objects += parse((MANIFESTS / name).read_text())
        self.plain.apply(
            objects + with_sidecar_patch([app_without_sidecar()], self.plain.directory)
        )

    def app(self, name):
        return self.clusters[name].pods["counter-0"]

    def pando(self, command, *arguments, cluster=None):
        admin = (cluster or self.east).pods["pando-admin-0"].main
        return admin.exec("pando", command, "--config", "admin.toml", *arguments)

    def health(self, cluster=None):
        sites = json.loads(self.pando("status", "--json", cluster=cluster))["sites"]
        return [site["health"] for site in sites]

    def nodes(self):
        return [pod for pod in self.world.pods() if "admin" not in pod.name]

    def is_healthy(self):
        """Whether every pod is ready, and every node reaches every site."""
        return all(pod.passes("readinessProbe") for pod in self.nodes()) and all(
            set(re.findall(r"^pando_site_reachable.* (.*)", metrics(pod), re.MULTILINE)) == {"1"}
            for pod in self.nodes()
        )

    def wait_until_healthy(self):
        wait_until("every node reaches every site", self.is_healthy)

    def check_writes_everywhere(self, value):
        for name in REGIONS:
            assert self.app(name).redis("SET", name, value) == "OK"
        for name in REGIONS:
            assert self.app(name).redis("MGET", *REGIONS).split() == [value] * len(REGIONS)


def metrics(pod):
    with HTTP.open(f"http://{pod.ip}:9379/metrics", timeout=5) as response:
        return response.read().decode()


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    world = World(tmp_path_factory.mktemp("regions"))
    try:
        yield Deployment(world)
    finally:
        world.close()


def test_no_site_votes_before_the_first_start(deployment):
    assert deployment.before_start == {
        "reply": "TRYAGAIN",
        "spare sites": ["-2"],
        "lives": True,
        "app is ready": False,
    }


def test_every_region_reads_what_the_others_wrote(deployment):
    deployment.check_writes_everywhere("hello")
    assert deployment.health() == deployment.health(deployment.plain) == ["up"] * 3
    wait_until("the example apps count", lambda: deployment.app("edge").redis("GET", "visits"))


def test_redis_is_closed_to_other_pods(deployment):
    with pytest.raises(Failed, match="Connection refused"):
        deployment.app("east").redis("-h", deployment.app("edge").ip, "PING")


def test_a_wan_outage_makes_a_pod_unready_and_kills_nothing(deployment):
    edge, east = deployment.edge, deployment.east
    edge.is_cut_off = east.is_cut_off = True
    deployment.world.route()
    for app in [deployment.app("edge"), deployment.app("east")]:
        wait_until("the app is unready", lambda app=app: not app.passes("readinessProbe"))
    assert deployment.app("plain").redis("SET", "during", "outage") == "OK"

    # A pod that starts in the outage gets past its startup probe, too.
    assert edge.delete_pod("counter-0") == [-signal.SIGTERM, 0]
    edge.apply()
    assert all(pod.passes("livenessProbe") for pod in deployment.world.pods())

    edge.is_cut_off = east.is_cut_off = False
    deployment.world.route()
    deployment.wait_until_healthy()
    assert deployment.app("edge").redis("GET", "during") == "outage"


def test_the_ca_rotates_without_a_restart(deployment, tmp_path):
    old, new = deployment.files, Files(tmp_path)
    pods = deployment.world.pods()
    for files, ca in [(old, old.ca + new.ca), (new, old.ca + new.ca), (new, None)]:
        deployment.give_certificates(files, ca)
        time.sleep(RELOAD_SECONDS + 1)
        # Each `status` makes new connections, so it meets the new certificates.
        assert deployment.health() == ["up"] * 3
        deployment.check_writes_everywhere("rotating")
    assert deployment.world.pods() == pods

    # A site in a new pod trusts only the new CA, so each node that reaches it has reloaded.
    deployment.plain.delete_pod("pando-0")
    deployment.plain.apply()
    wait_until("the site is reached", lambda: deployment.health() == ["up"] * 3)
    deployment.wait_until_healthy()

    deployment.plain.apply(old.secrets("admin", old.ca + new.ca))
    with pytest.raises(Failed, match="0 sites up"):
        deployment.health(deployment.plain)
    deployment.plain.apply(new.secrets("admin"))


@pytest.fixture(scope="class")
def prometheus(deployment, tmp_path_factory):
    objects, directory = deployment.east.objects.values(), tmp_path_factory.mktemp("prometheus")
    prometheus = Prometheus(objects, deployment.world.pods(), directory)
    load = ["redis-cli", "-r", "1200", "-i", "0.1"]
    clients = [
        subprocess.Popen(deployment.app(name).main.enter(load + it), stdout=subprocess.DEVNULL)
        for name in REGIONS
        for it in [["GET", "load"], ["SET", "load", name]]
    ]
    try:
        busy = "region_class:pando_slo_burn:ratio_rate3d"
        wait_until("every region has rates", lambda: len(prometheus.query(busy)) == 8)
        yield prometheus
    finally:
        for client in clients:
            client.kill()
            client.wait()
        prometheus.stop()


class TestMonitoring:
    def test_every_node_is_scraped_and_promtool_finds_no_fault(self, deployment, prometheus):
        assert len(prometheus.query('up{job="pando"} == 1')) == 6
        for pod in deployment.nodes():
            run("promtool", "check", "metrics", stdin=metrics(pod))

    def test_every_dashboard_query_returns_data(self, deployment, prometheus):
        dashboards = deployment.east.objects["ConfigMap", "pando-dashboards"]["data"]
        queries = []
        for dashboard in map(json.loads, dashboards.values()):
            queries += [it["expr"] for p in dashboard["panels"] for it in p.get("targets", [])]
            for variable in dashboard["templating"]["list"]:
                if found := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
                    queries.append(f'count by ({found[2]}) ({found[1]} and {{{found[2]}!=""}})')
        assert len(dashboards) == 2 and len(queries) > 30
        variables = {"namespace": NAMESPACE, "__rate_interval": "1m", "__range": "6h"}
        for region in [".*", REGIONS["east"]]:
            values = variables | {"region": region}
            filled = [re.sub(r"\$(\w+)", lambda it, v=values: v[it[1]], it) for it in queries]
            assert [query for query in filled if not prometheus.query(query)] == []

    def test_rules_and_dashboards_name_only_what_is_exported(self, deployment, prometheus):
        groups = prometheus.get("rules")["groups"]
        rules = [rule for group in groups for rule in group["rules"]]
        assert {rule["health"] for rule in rules} == {"ok"}
        dashboards = deployment.east.objects["ConfigMap", "pando-dashboards"]["data"].values()
        text = " ".join([*(rule["query"] for rule in rules), *dashboards]).replace("\\", "")
        names = set(re.findall(r"[\w:]*pando_[\w:]+", text))
        # Only a schedule of backups records it.
        names.remove("namespace:pando_backup_max_age:seconds")
        assert names <= set(prometheus.get("label/__name__/values"))
        events = set("|".join(re.findall(r'event=~?"(.*?)"', text)).split("|"))
        assert events <= set(prometheus.get("label/event/values"))
        # Two metrics that an alert compares must have the same labels.
        assert len(prometheus.query("pando_predicted_latency_seconds - pando_slo_deadline_seconds"))
        assert len(prometheus.query("pando_site_disk_free_bytes + pando_site_disk_used_bytes")) == 3

    def test_a_missed_slo_fires_the_burn_alert(self, prometheus):
        def fires():
            alerts = prometheus.firing("PandoSloFastBurn")
            return (REGIONS["edge"], "write") in [(it["region"], it["class"]) for it in alerts]

        wait_until("the alert fires", fires)
        assert prometheus.query(f'pando_slo_target_ratio{{region="{REGIONS["east"]}"}} == 0.995')

    def test_killing_a_site_fires_the_redundancy_alert(self, deployment, prometheus):
        alert = "PandoRedundancyReduced"
        assert prometheus.firing(alert) == []
        site = deployment.plain.pods["pando-0"].main
        site.stop(signal.SIGKILL)
        wait_until("every region alerts", lambda: len(prometheus.firing(alert)) == len(REGIONS))
        unreachable = wait_until("it is named", lambda: prometheus.firing("PandoSiteUnreachable"))
        assert [(it["site"], it["shard"]) for it in unreachable] == [(REGIONS["plain"], "0")]
        assert prometheus.firing("PandoWritesStopped") == []
        deployment.check_writes_everywhere("degraded")

        site.start()
        wait_until("the alert ends", lambda: prometheus.firing(alert) == [])
