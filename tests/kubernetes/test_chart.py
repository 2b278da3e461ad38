"""What can be told from the rendered manifests alone."""

import functools
import json
import os
import re
import tomllib

import kubernetes_validate
import pytest
from cloudcoil.models.cert_manager.v1 import Certificate
from cloudcoil.models.prometheus_operator.v1 import PodMonitor, PrometheusRule

from tools import (
    BINARIES,
    CHART,
    CHECKOUT,
    EXAMPLES,
    MANIFESTS,
    Failed,
    app_without_sidecar,
    find,
    parse,
    render,
    run,
    with_sidecar_patch,
)

REGION = ["-f", EXAMPLES / "region.yaml"]
PLAN = parse((EXAMPLES / "region.yaml").read_text())[0]["plan"]
CUSTOM_RESOURCES = {it.__name__: it for it in [Certificate, PodMonitor, PrometheusRule]}
both_helms = pytest.mark.parametrize("helm", ["helm3", "helm4"])


@functools.cache
def validate_json(text):
    resource = json.loads(text)
    if model := CUSTOM_RESOURCES.get(resource["kind"]):
        # The models drop a field that they do not know.
        known = model.model_validate(resource).model_dump(by_alias=True, exclude_unset=True)
        assert known == resource
    else:
        for version in ["1.29", "1.37"]:
            kubernetes_validate.validate(resource, version, strict=True)


def validate(objects):
    assert objects
    for resource in objects:
        validate_json(json.dumps(resource, sort_keys=True))


@both_helms
@pytest.mark.parametrize("example", ["demo", *sorted(it.name for it in EXAMPLES.glob("*.yaml"))])
def test_each_example_lints_and_fits_the_schemas(helm, example):
    files = [] if example == "demo" else [*REGION, "-f", EXAMPLES / example]
    run(helm, "lint", "--strict", "--with-subcharts", CHART, *files)
    validate(render(*files, helm=helm))


@both_helms
@pytest.mark.parametrize("name", sorted(it.parent.name for it in EXAMPLES.glob("*/Chart.yaml")))
def test_each_app_chart_lints_and_fits_the_schemas(helm, name):
    run(helm, "lint", "--strict", EXAMPLES / name)
    validate(render(chart=EXAMPLES / name, release="counter", helm=helm))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """What the release script makes of the binaries under test, which stand in for its build."""
    directory = tmp_path_factory.mktemp("release")
    (directory / "release").symlink_to(BINARIES)
    (directory / "cargo").symlink_to("/bin/true")
    (directory / "rustc").symlink_to("/bin/true")
    variables = [
        f"PATH={directory}:{os.environ['PATH']}",
        f"CARGO_TARGET_DIR={directory}",
        "GZIP=-1",
    ]
    run("env", *variables, CHECKOUT / "scripts/release-archive.sh", directory / "dist")
    return directory / "dist"


@both_helms
def test_the_packaged_chart_renders_the_same(helm, release):
    files = [*REGION, "-f", EXAMPLES / "monitoring.yaml"]
    assert render(*files, chart=next(release.glob("*.tgz")), helm=helm) == render(*files)


def test_the_release_labels_the_image_with_the_charts_version(release):
    labels = dict(it.split("=") for it in next(release.glob("*.labels")).read_text().split())
    chart = parse((CHART / "Chart.yaml").read_text())[0]
    assert labels["org.opencontainers.image.version"] == chart["version"]


def test_the_values_that_no_example_sets_reach_the_pods():
    toleration = {"key": "storage", "operator": "Exists"}
    values = {
        "image": {"repository": "example.com/pando", "tag": "1.10", "pullSecrets": ["pull"]},
        "site": {
            "settings": {"memory_bytes": 1 << 30},
            "nodeSelector": {"ssd": "true"},
            "tolerations": [toleration],
            "priorityClassName": "high",
        },
    }
    objects = render(*REGION, values=values)
    validate(objects)
    pod = find(objects, "StatefulSet")["spec"]["template"]["spec"]
    assert pod["containers"][0]["image"] == "example.com/pando:1.10"
    assert pod["imagePullSecrets"] == [{"name": "pull"}]
    assert pod["nodeSelector"] == {"ssd": "true"}
    assert pod["tolerations"] == [toleration]
    assert pod["priorityClassName"] == "high"
    assert "\nmemory_bytes = 1073741824\n" in find(objects, "ConfigMap")["data"]["site.toml"]


def pod_templates(objects):
    for it in objects:
        spec = it.get("spec", {})
        template = spec.get("jobTemplate", it).get("spec", {}).get("template")
        if template or it["kind"] == "Pod":
            yield template or it


@both_helms
@pytest.mark.parametrize("base", [[], [*REGION, "--set", "admin.startOnInstall=true"]])
def test_the_values_for_every_pod_reach_each_one(helm, base):
    term = {"matchExpressions": [{"key": "pool", "operator": "Exists"}]}
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
    placement = {
        "nodeSelector": {"pool": "data"},
        "tolerations": [{"key": "data", "operator": "Exists"}],
        "affinity": {"nodeAffinity": required},
    }
    resources = {"resources": {"limits": {"memory": "3Gi"}}}
    values = placement | {
        "commonLabels": {"team": "no"},
        "podLabels": {"tier": "1e3"},
        "podAnnotations": {"note": "a: b #c\n{{ d }}"},
        "podSecurityContext": {"runAsNonRoot": True},
        "securityContext": {"runAsUser": 1234},
        "env": [{"name": "PANDO_LOG", "value": "debug"}],
        "serviceAccount": {"name": "own"},
        "site": resources,
        "sidecar": resources,
        "admin": resources | {"secret": "pando-admin"},
        "backup": resources | {"claimName": "backups"},
    }
    objects = render(*base, values=values, helm=helm)
    validate(objects)
    assert all(it["metadata"]["labels"]["team"] == "no" for it in objects)
    templates = list(pod_templates(objects))
    assert len(templates) >= 8
    for template in templates:
        metadata, pod = template["metadata"], template["spec"]
        assert {"team": "no", "tier": "1e3"}.items() <= metadata["labels"].items()
        assert metadata["annotations"]["note"] == values["podAnnotations"]["note"]
        assert {key: pod[key] for key in placement} == placement
        assert pod["securityContext"] == values["podSecurityContext"]
        assert pod["serviceAccountName"] == "own"
        for container in pod["containers"] + pod.get("initContainers", []):
            assert container["securityContext"] == values["securityContext"]
            assert container["resources"]["limits"]["memory"] == "3Gi"
            assert container["name"] == "version" or values["env"][0] in container["env"]


def test_each_load_balancer_gets_its_class_and_its_name():
    site = {"replicas": 2, "service": {"loadBalancerClass": "a.example/b", "externalDns": True}}
    service = find(render(*REGION, values={"site": site}), "Service", "pando-1")
    assert service["spec"]["loadBalancerClass"] == "a.example/b"
    assert list(service["metadata"]["annotations"].values()) == ["pando-1.eastus.example.com"]


def test_a_schedule_of_backups_sets_the_limit_of_their_alert(tmp_path):
    objects = render(*REGION, "-f", EXAMPLES / "backup.yaml", "-f", EXAMPLES / "monitoring.yaml")
    rules = find(objects, "PrometheusRule")["spec"]
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    run("promtool", "check", "rules", tmp_path / "rules.json")
    (limit,) = rules["groups"][-1]["rules"]
    assert limit["record"] in json.dumps(rules["groups"][:-1])
    suspended = [
        find(objects, "CronJob", it)["spec"]["suspend"] for it in ["pando-backup", "pando-restore"]
    ]
    assert suspended == [False, True]


def test_init_keeps_every_key_from_git_and_the_sites_from_other_namespaces(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    run("git", "init", tmp_path)
    run(BINARIES / "pando", "init", "--plan", "plan.toml", "--out", ".", "--helm", cwd=tmp_path)
    seen = run("git", "ls-files", "--others", "--exclude-standard", cwd=tmp_path).split()
    assert "helm/eastus.values.yaml" in seen
    assert [it for it in seen if "PRIVATE KEY" in (tmp_path / it).read_text()] == []
    (secret,) = parse((tmp_path / "helm/eastus.sidecar.secrets.yaml").read_text())
    assert secret["stringData"]["tls.key"] == (tmp_path / "keys/sidecar-eastus.key").read_text()


def test_only_the_operators_region_has_its_key_and_starts_the_deployment(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    run(BINARIES / "pando", "init", "--plan", "plan.toml", "--out", ".", "--helm", cwd=tmp_path)
    for slug, is_operators in [("eastus", True), ("westus", False)]:
        objects = render("-f", tmp_path / f"helm/{slug}.install.yaml")
        validate(objects)
        names = " ".join(f"{it['kind']}/{it['metadata']['name']}" for it in objects)
        assert "Secret/pando-site" in names
        assert ("Secret/pando-admin" in names) == ("Job/pando-start-" in names) == is_operators


def test_the_notes_give_the_address_and_do_not_ask_for_a_start():
    notes = run("helm", "install", "pando", CHART, "--dry-run=client", *REGION).split("NOTES:")[1]
    assert "pando-0.eastus.example.com:7000 -> Service pando-0" in notes
    assert "pando start" not in notes


@pytest.mark.parametrize(
    ("host", "ports"), [("pando-{shard}.example.com", [7000, 7000]), ("example.com", [7000, 7001])]
)
def test_each_shard_has_the_address_that_the_plan_gives_it(host, ports):
    site = {"replicas": 2, "host": host, "service": {"annotations": {"name": "pando-{shard}"}}}
    objects = render(*REGION, values={"site": site})
    validate(objects)
    for shard, port in enumerate(ports):
        service = find(objects, "Service", f"pando-{shard}")
        assert service["metadata"]["annotations"] == {"name": f"pando-{shard}"}
        assert list(service["spec"]["selector"].values()) == [f"pando-{shard}"]
        assert service["spec"]["ports"][0]["port"] == port


def test_a_cluster_ip_in_the_plan_becomes_the_services():
    site = {"host": "10.96.0.70", "service": {"type": "ClusterIP"}}
    service = find(render(*REGION, values={"site": site}), "Service", "pando-0")
    assert service["spec"]["clusterIP"] == "10.96.0.70"


def test_sites_restart_for_their_settings_but_not_for_a_plan_or_more_shards():
    def pod(**values):
        return find(render(*REGION, values=values), "StatefulSet")["spec"]["template"]

    assert pod(plan="shards = 2\n" + PLAN, site={"replicas": 2}) == pod()
    assert pod(site={"settings": {"scrub_interval_s": 60}}) != pod()


def test_a_region_starts_no_deployment_unless_told_to():
    objects = render(*REGION, values={"admin": {"secret": "pando-admin"}})
    assert [it for it in objects if "start" in it["metadata"]["name"]] == []


@both_helms
@pytest.mark.parametrize(
    "text", ["no", "1e3", "~", "a: b #c", "{{ .x }}", "<no value>", "東京\"'\\"]
)
def test_a_users_text_stays_text(helm, text):
    plan = f"{PLAN}# {text}\n---\n\t \n"
    values = {"region": text, "deployment": text, "plan": plan}
    data = find(render(*REGION, values=values, helm=helm), "ConfigMap")["data"]
    assert (data["region"], data["deployment"], data["plan.toml"]) == (text, text, plan)


@both_helms
@pytest.mark.parametrize(
    ("base", "setting", "remedy"),
    [
        ([], "region=eastus", "pass the region's file from `pando init --helm`"),
        ([], "site.replicas=3", "the demo has three sites"),
        ([], "tls.siteSecret=pando-sidecar", "different names"),
        (REGION, "regionSlug=", "regionSlug is empty; pass the region's file"),
        (REGION, "plan=plan.toml", "--set-file plan=FILE"),
        (REGION, "plan=shards = 3\n[addresses]", "set site.replicas=3"),
        (REGION, "site.host=", "or set site.enabled=false"),
        (REGION, "site.host=127.0.0.1", "an address that every region reaches"),
        (REGION, "site.host=a.example,site.replicas=2,site.service.type=ClusterIP", "put {shard}"),
        (REGION, "site.enabled=false,site.hostedBy=app", "or set site.enabled=true"),
        (REGION, "admin.firstStart=true", "set admin.secret=pando-admin"),
        (REGION, "admin.secret=pando-sidecar", "give it a Secret of its own"),
        (REGION, "site.service.type=ClusterIP,site.service.sourceRanges={::/0}", "remove it"),
        (REGION, "tls.issuerRef.kind=Issuer", "set tls.issuerRef.name"),
        (REGION, "tls.issuerRef.name=pando", "add --set-file tls.ca=ca.pem"),
        (REGION, "tls.ca=ca.pem", "--set-file tls.ca=FILE"),
        (REGION, "tls.ca=-----BEGIN PRIVATE KEY-----", "give certificates only"),
        (REGION, "tls.revoked=revoked.pem", "--set-file tls.revoked=FILE"),
        (REGION, "backup.claimName=backups", "backup needs the operator's certificate"),
        ([], "backup.schedule=@daily", "set backup.url or backup.claimName"),
        ([], "backup.url=s3://bucket,backup.claimName=backups", "not both"),
        ([], "podLabels.pando-sidecar=yes", "is the chart's own"),
        ([], "site.service.externalDns=true", "needs a DNS name"),
        # The schema's messages are Helm's own.
        (REGION, "site.replica=2", "(?i)additional propert.*replica"),
        (REGION, "site.replicas=65", "replicas.*64"),
        (REGION, "site.service.type=NodePort", "must be one of.*LoadBalancer.*ClusterIP"),
        (REGION, "sidecar.settings.slo_target=99", "slo_target.* 1"),
    ],
)
def test_a_wrong_value_fails_with_the_remedy(helm, base, setting, remedy):
    with pytest.raises(Failed, match=remedy):
        render(*base, "--set", setting, helm=helm)


def test_a_release_name_that_cannot_name_a_service_is_refused():
    with pytest.raises(Failed, match="start with a letter"):
        render(release="1pando")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"image": ""}, "need an image"),
        ({"relase": "pando"}, 'no option "relase"; choose from .* release'),
        ({"gatesReadiness": "false"}, "give a bool"),
    ],
)
def test_a_wrong_sidecar_option_fails_with_the_remedy(options, remedy):
    with pytest.raises(Failed, match=remedy):
        render(chart=EXAMPLES / "app", values={"pando": options})


def test_an_app_can_stay_ready_without_quorums():
    (app,) = render(chart=EXAMPLES / "app", values={"pando": {"gatesReadiness": False}})
    assert "readinessProbe" not in app["spec"]["template"]["spec"]["initContainers"][0]


def test_the_plain_manifests_are_current(tmp_path):
    run(CHECKOUT / "scripts/generate-manifests.sh", tmp_path)
    try:
        run("diff", "-ru", MANIFESTS, tmp_path)
    except Failed as difference:
        pytest.fail(f"run scripts/generate-manifests.sh; {difference}")


def test_the_plain_manifests_fit_the_schemas():
    validate([it for file in MANIFESTS.glob("*.yaml") for it in parse(file.read_text())])


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet", "DaemonSet", "Job"])
def test_the_patch_puts_the_sidecar_first_in_labelled_workloads_only(kind, tmp_path):
    app, other = app_without_sidecar(), app_without_sidecar()
    app |= {"kind": kind, "apiVersion": "batch/v1" if kind == "Job" else "apps/v1"}
    migration, cache = {"name": "migrate", "image": "app"}, {"name": "cache", "emptyDir": {}}
    app["spec"]["template"]["spec"] |= {"initContainers": [migration], "volumes": [cache]}
    other["metadata"] = {"name": "other"}
    patched = with_sidecar_patch([app, other], tmp_path)

    wanted = parse((MANIFESTS / "app.yaml").read_text())[0]["spec"]["template"]["spec"]
    wanted["initContainers"].append(migration)
    wanted["volumes"].append(cache)
    assert find(patched, kind, "counter")["spec"]["template"]["spec"] == wanted
    assert find(patched, "Deployment", "other") == other


def test_the_patch_reaches_the_pods_of_a_cron_job(tmp_path):
    app = app_without_sidecar()
    job = {"spec": {"template": app["spec"]["template"]}}
    job["spec"]["template"]["spec"]["initContainers"] = [{"name": "migrate", "image": "app"}]
    app |= {"apiVersion": "batch/v1", "kind": "CronJob"}
    app["spec"] = {"schedule": "@daily", "jobTemplate": job}
    patched = with_sidecar_patch([app], tmp_path)
    validate(patched)
    (template,) = pod_templates(patched)
    assert [it["name"] for it in template["spec"]["initContainers"]] == ["pando", "migrate"]
    assert len(template["spec"]["volumes"]) == 2


def test_the_image_and_the_charts_follow_cargo_toml():
    cargo = tomllib.loads((CHECKOUT / "Cargo.toml").read_text())
    version, dockerfile = cargo["package"]["version"], CHECKOUT / "sidecar/Dockerfile"
    assert f"FROM rust:{cargo['package']['rust-version']}-" in dockerfile.read_text()
    assert parse((CHART / "Chart.yaml").read_text())[0]["appVersion"] == version
    for values in EXAMPLES.glob("*/values.yaml"):
        assert parse(values.read_text())[0]["pando"]["image"] == f"pando:{version}"

    context = re.findall(r"^!(.*)", (CHECKOUT / ".dockerignore").read_text(), re.MULTILINE)
    read_by_cargo = {target["path"].split("/")[0] for target in cargo["bin"]}
    read_by_cargo |= {it for it in ["src", "benches", "build.rs"] if (CHECKOUT / it).exists()}
    assert read_by_cargo <= set(context)
