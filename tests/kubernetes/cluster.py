"""Enough of Kubernetes to run rendered manifests with the real binaries.

A pod is a network namespace, and a container a process in a read-only root of its own, with the
user, arguments, variables and volumes that its manifest gives. Services and the ports of
NetworkPolicies become nftables rules in the tests' own namespace, which routes between the pods.
The host's /usr stands in for every image. There is no scheduler, no limit on resources, and
nothing restarts by itself.
"""

import itertools
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import urllib.request
from base64 import b64decode
from pathlib import Path

from tools import BINARIES, CHECKOUT, NAMESPACE, Failed, run, wait_until

GATEWAY = "10.77.0.1"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
serial = itertools.count(1)


def image_setting(instruction):
    text = (CHECKOUT / "sidecar/Dockerfile").read_text()
    return re.findall(rf"^{instruction} (.*)", text, re.MULTILINE)[-1]


def project(directory, files):
    """Fills a volume as the kubelet does: every file changes at once, through one link."""
    version = directory / f"..{next(serial)}"
    version.mkdir(parents=True)
    for name, content in files.items():
        (version / name).write_bytes(content)
    (directory / "..new").symlink_to(version.name)
    (directory / "..new").replace(directory / "..data")
    for name in files:
        if not (directory / name).is_symlink():
            (directory / name).symlink_to(f"..data/{name}")


def selects(selector, pod):
    return selector.items() <= pod.labels.items()


class Container:
    def __init__(self, pod, spec):
        self.pod, self.spec, self.process = pod, spec, None
        self.log = pod.directory / f"{spec['name']}.log"
        self.root = pod.directory / f"{spec['name']}.root"
        for name in ["usr", "dev", "proc", "etc", "tmp", "var/lib/pando"]:
            (self.root / name).mkdir(parents=True)
        for name in ["bin", "lib", "lib64"]:
            (self.root / name).symlink_to(f"usr/{name}")
        for mount in spec.get("volumeMounts", []):
            (self.root / mount["mountPath"][1:]).mkdir(parents=True, exist_ok=True)
        (self.root / "etc/hosts").touch()
        (self.root / "etc/nsswitch.conf").write_text("hosts: files\n")
        self.variables = {"PATH": "/usr/local/bin:/usr/bin", **pod.service_links()}
        for variable in spec.get("env", []):
            self.variables[variable["name"]] = self.value_of(variable)

    def expand(self, text):
        return re.sub(r"\$\((\w+)\)", lambda it: self.variables.get(it[1], it[0]), text)

    def value_of(self, variable):
        match variable:
            case {"value": text}:
                return self.expand(text)
            case {"valueFrom": {"configMapKeyRef": {"name": name, "key": key}}}:
                return self.pod.cluster.objects["ConfigMap", name]["data"][key]
            case {"valueFrom": {"fieldRef": {"fieldPath": path}}}:
                return self.pod.labels[re.fullmatch(r"metadata\.labels\['(.*)'\]", path)[1]]
        raise NotImplementedError(variable)

    def enter(self, command):
        """The words that run `command` in this container, with no process in between."""
        pod, security, root = self.pod, self.spec["securityContext"], self.root
        assert security["runAsUser"] != 0 and security["readOnlyRootFilesystem"]
        mounts = [
            ("/usr", "/usr", "ro"),
            (pod.cluster.world.binaries, "/usr/local/bin", "ro"),
            ("/dev", "/dev", "ro"),
            ("/proc", "/proc", "ro"),
            (pod.cluster.hosts, "/etc/hosts", "ro"),
        ]
        for mount in self.spec.get("volumeMounts", []):
            assert "subPath" not in mount, "such a mount is never updated"
            mode = "ro" if mount.get("readOnly") else "rw"
            mounts.append((pod.volumes[mount["name"]], mount["mountPath"], mode))
        steps = [["mount", "--bind", "-o", "ro", root, root]]
        steps += [["mount", "--rbind", "-o", how, it, f"{root}{at}"] for it, at, how in mounts]
        steps += [
            ["exec", "unshare", f"--root={root}"]
            + [f"--wd={self.spec.get('workingDir', image_setting('WORKDIR'))}"]
            + ["setpriv", f"--reuid={security['runAsUser']}", f"--regid={security['runAsGroup']}"]
            + [f"--groups={pod.group}" if pod.group else "--clear-groups"]
            + ["--no-new-privs", "--bounding-set=-all", "env", "-i"]
            + [f"{name}={value}" for name, value in self.variables.items()]
            + list(command)
        ]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        return ["nsenter", f"--net=/run/netns/{pod.network}", "unshare", "-m", "sh", "-c", script]

    def start(self):
        command = self.spec.get("command") or json.loads(image_setting("ENTRYPOINT"))
        command = [self.expand(word) for word in command + self.spec.get("args", [])]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.enter(command), stdout=log, stderr=log, start_new_session=True
            )
        if probe := self.spec.get("startupProbe"):
            seconds = probe["periodSeconds"] * probe["failureThreshold"]
            wait_until(f"{self.pod.name} starts", lambda: self.passes("startupProbe"), seconds)

    def passes(self, kind):
        """Runs a probe once, from outside the pod. A container passes one that it lacks."""
        assert self.process.poll() is None, f"{self.pod.name} exited:\n{self.log.read_text()}"
        if not (probe := self.spec.get(kind)):
            return True
        url = "http://{}:{port}{path}".format(self.pod.ip, **probe["httpGet"])
        try:
            HTTP.open(url, timeout=probe.get("timeoutSeconds", 1)).close()
        except OSError:
            return False
        return True

    def exec(self, *command, stdin=None):
        return run(*self.enter(command), stdin=stdin)

    def stop(self, how, seconds=30):
        if self.process and self.process.poll() is None:
            os.killpg(self.process.pid, how)
        return self.process and self.process.wait(seconds)


class Pod:
    def __init__(self, cluster, name, template, labels=None, claims=()):
        self.cluster, self.name, self.template = cluster, name, template
        self.spec = template["spec"]
        self.labels = template["metadata"].get("labels", {}) | (labels or {})
        self.group = self.spec.get("securityContext", {}).get("fsGroup")
        number = next(serial)
        self.network = f"pod{number}"
        self.ip = f"10.77.{cluster.number}.{next(cluster.pod_numbers)}"
        self.directory = cluster.directory / f"{name}.{number}"
        self.volumes = {it: self.disk(cluster.claim(it, name)) for it in claims}
        for volume in self.spec.get("volumes", []):
            self.volumes[volume["name"]] = self.directory / "volumes" / volume["name"]
            if "emptyDir" in volume:
                self.disk(self.volumes[volume["name"]]).chmod(0o777)
        self.refresh_volumes()
        self.sidecars = [Container(self, it) for it in self.spec.get("initContainers", [])]
        assert all(it.spec["restartPolicy"] == "Always" for it in self.sidecars)
        (self.main,) = [Container(self, it) for it in self.spec["containers"]]
        self.containers = [*self.sidecars, self.main]
        self.connect()

    def disk(self, directory):
        """Like a fresh file system, it belongs to root unless the pod has an fsGroup."""
        (directory / "lost+found").mkdir(mode=0o700, parents=True, exist_ok=True)
        if self.group:
            os.chown(directory, 0, self.group)
            directory.chmod(0o2775)
        return directory

    def refresh_volumes(self):
        for volume in self.spec.get("volumes", []):
            match volume:
                case {"configMap": {"name": name}}:
                    data = self.cluster.objects["ConfigMap", name]["data"]
                    files = {key: text.encode() for key, text in data.items()}
                case {"secret": {"secretName": name}}:
                    secret = self.cluster.objects["Secret", name]
                    files = {key: b64decode(it) for key, it in secret.get("data", {}).items()}
                    files |= {key: it.encode() for key, it in secret.get("stringData", {}).items()}
                case {"emptyDir": _}:
                    continue
                case _:
                    raise NotImplementedError(volume)
            project(self.volumes[volume["name"]], files)

    def service_links(self):
        """Variables such as PANDO_0_PORT, which look like overrides of a config."""
        links = {}
        for name, service, ip in self.cluster.services():
            prefix, port = name.upper().replace("-", "_"), service["ports"][0]["port"]
            links |= {f"{prefix}_SERVICE_HOST": ip, f"{prefix}_PORT": f"udp://{ip}:{port}"}
        return links if self.spec.get("enableServiceLinks", True) else {}

    def connect(self):
        outside = f"""netns add {self.network}
            link add name {self.network} type veth peer name eth0 netns {self.network}
            address add {GATEWAY}/32 dev {self.network}
            link set {self.network} up
            route add {self.ip}/32 dev {self.network}"""
        inside = f"""link set lo up
            address add {self.ip}/32 dev eth0
            link set eth0 up
            route add default via {GATEWAY} dev eth0 onlink"""
        run("ip", "-batch", "-", stdin=outside + "\n")
        run("ip", "-netns", self.network, "-batch", "-", stdin=inside + "\n")

    def start(self):
        for container in self.containers:
            container.start()

    def passes(self, kind):
        return all(container.passes(kind) for container in self.containers)

    def stop(self, how=signal.SIGTERM):
        """The exit codes, in the order of stopping: the app, then its sidecars."""
        grace = self.spec.get("terminationGracePeriodSeconds", 30)
        return [container.stop(how, grace) for container in reversed(self.containers)]

    def redis(self, *command):
        return self.main.exec("redis-cli", *command).strip()


class Cluster:
    """One namespace of one cluster."""

    def __init__(self, world, name):
        self.world, self.name, self.number = world, name, next(world.numbers)
        self.directory = world.directory / name
        self.directory.mkdir()
        self.hosts = self.directory / "hosts"
        self.objects, self.pods, self.service_ips = {}, {}, {}
        self.pod_numbers = itertools.count(1)
        self.is_cut_off = False

    def claim(self, volume, pod):
        return self.directory / "claims" / f"{volume}-{pod}"

    def of_kind(self, kind):
        return [it for key, it in self.objects.items() if key[0] == kind]

    def services(self):
        """The name, spec and address of each Service that has an address."""
        for service in self.of_kind("Service"):
            name, spec = service["metadata"]["name"], service["spec"]
            if spec.get("clusterIP") != "None":
                free = f"10.78.{self.number}.{len(self.service_ips) + 1}"
                yield (
                    name,
                    spec,
                    self.service_ips.setdefault(name, spec.get("loadBalancerIP", free)),
                )

    def wanted_pods(self):
        for workload in self.of_kind("StatefulSet") + self.of_kind("Deployment"):
            spec = workload["spec"]
            claims = [it["metadata"]["name"] for it in spec.get("volumeClaimTemplates", [])]
            for index in range(spec.get("replicas", 1)):
                name = f"{workload['metadata']['name']}-{index}"
                labels = {
                    "statefulset.kubernetes.io/pod-name": name,
                    "apps.kubernetes.io/pod-index": str(index),
                }
                yield name, spec["template"], labels if claims else {}, claims

    def apply(self, objects=()):
        """Starts the pods that are missing, replaces those that changed, and updates volumes."""
        self.objects |= {(it["kind"], it["metadata"]["name"]): it for it in objects}
        new = []
        for name, template, labels, claims in self.wanted_pods():
            if name in self.pods and self.pods[name].template != template:
                self.delete_pod(name)
            if name in self.pods:
                self.pods[name].refresh_volumes()
            else:
                self.pods[name] = Pod(self, name, template, labels, claims)
                new.append(self.pods[name])
        self.world.route()
        for pod in new:
            pod.start()

    def delete_pod(self, name, how=signal.SIGTERM):
        pod = self.pods.pop(name)
        codes = pod.stop(how)
        run("ip", "link", "delete", pod.network)
        self.world.route()
        return codes

    def run_hook(self, hook):
        """Runs the Job or Pod that is this Helm hook to its end, and gives what it printed."""
        (found,) = [
            it
            for it in self.objects.values()
            if hook in it["metadata"].get("annotations", {}).get("helm.sh/hook", "").split(",")
        ]
        name = found["metadata"]["name"]
        pod = self.pods[name] = Pod(self, name, found["spec"].get("template", found))
        try:
            pod.start()
            code = pod.main.process.wait(60)
        finally:
            self.delete_pod(name)
        if code != 0:
            raise Failed(f"{name} exited with {code}:\n{pod.main.log.read_text()}")
        return pod.main.log.read_text()

    def rules(self):
        """Pairs of an nftables chain and a rule."""
        if self.is_cut_off:
            own = f"10.77.{self.number}.0/24"
            yield "cut", f"ip saddr {own} ip daddr != {own} drop"
            yield "cut", f"ip daddr {own} ip saddr != {own} drop"
        for pod in self.pods.values():
            yield "hairpin", f"ip saddr {pod.ip} ip daddr {pod.ip} masquerade"
            for _, service, ip in self.services():
                assert service["publishNotReadyAddresses"], "readiness is not modelled"
                for it in service["ports"] if selects(service["selector"], pod) else []:
                    match = f"ip daddr {ip} {it['protocol'].lower()} dport {it['port']}"
                    yield "services", f"{match} dnat to {pod.ip}:{it['targetPort']}"
            for policy in self.of_kind("NetworkPolicy"):
                if selects(policy["spec"]["podSelector"]["matchLabels"], pod):
                    yield from policy_rules(policy["spec"], pod.ip)


def policy_rules(policy, ip):
    for chain, side in [("ingress", "daddr"), ("egress", "saddr")]:
        for port in [port for rule in policy[chain] for port in rule["ports"]]:
            match = f"{port['protocol'].lower()} dport {port.get('port', '1-65535')}"
            yield chain, f"ip {side} {ip} {match} accept"
        yield chain, f"ip {side} {ip} ct state new drop"


class World:
    """Clusters, and the network and the DNS between them."""

    numbers = itertools.count(1)

    def __init__(self, directory):
        self.directory, self.clusters, self.records = directory, [], {}
        self.binaries = directory / "bin"
        self.binaries.mkdir()
        for name in ["pando", "pando-loadtest"]:
            Path(shutil.copy(BINARIES / name, self.binaries)).chmod(0o755)

    def add_cluster(self, name):
        self.clusters.append(Cluster(self, name))
        return self.clusters[-1]

    def pods(self):
        return [pod for cluster in self.clusters for pod in cluster.pods.values()]

    def route(self):
        """As in a cluster, a flow that has begun keeps its old destination."""
        chains = {
            "services": "nat hook prerouting priority -100",
            "cut": "filter hook forward priority 0",
            "egress": "filter hook forward priority 1",
            "ingress": "filter hook forward priority 2",
            "hairpin": "nat hook postrouting priority 100",
        }
        lines = ["add table ip world", "flush table ip world"]
        lines += [f"add chain ip world {name} {{ type {it}; }}" for name, it in chains.items()]
        for cluster in self.clusters:
            lines += [f"add rule ip world {chain} {rule}" for chain, rule in cluster.rules()]
            local = {f"{name}.{NAMESPACE}.svc": ip for name, _, ip in cluster.services()}
            hosts = "".join(f"{ip} {name}\n" for name, ip in (self.records | local).items())
            if not cluster.hosts.exists() or cluster.hosts.read_text() != hosts:
                cluster.hosts.write_text(hosts)
        run("nft", "-f", "-", stdin="\n".join(lines) + "\n")

    def publish(self, host, cluster, service):
        """Adds a DNS record for a Service's load balancer."""
        assert cluster.objects["Service", service]["spec"]["type"] == "LoadBalancer"
        self.records[host] = cluster.service_ips[service]
        self.route()

    def close(self):
        for pod in self.pods():
            pod.stop(signal.SIGKILL)
            for container in pod.containers:
                if container.log.exists():
                    print(f"== {container.log}\n{container.log.read_text()[-2000:]}")
        shutil.rmtree(self.binaries)
