"""What can be told from the rendered manifests alone."""

import functools
import json
import re
import tomllib

import kubernetes_validate
import pytest
from cloudcoil.models.cert_manager.v1 import Certificate
from cloudcoil.models.prometheus_operator.v1 import PodMonitor, PrometheusRule

from tools import (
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
def test_each_app_chart_lints_and_fits_the_schemas(helm, name, app_charts):
    run(helm, "lint", "--strict", app_charts / name)
    validate(render(chart=app_charts / name, release="counter", helm=helm))


@both_helms
def test_the_packaged_chart_renders_the_same(helm, tmp_path):
    run(helm, "package", CHART, "--destination", tmp_path)
    files = [*REGION, "-f", EXAMPLES / "monitoring.yaml"]
    assert render(*files, chart=next(tmp_path.glob("*.tgz")), helm=helm) == render(*files)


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
    assert "Job" not in [it["kind"] for it in objects]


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
def test_a_wrong_sidecar_option_fails_with_the_remedy(app_charts, options, remedy):
    with pytest.raises(Failed, match=remedy):
        render(chart=app_charts / "app", values={"pando": options})


def test_an_app_can_stay_ready_without_quorums(app_charts):
    (app,) = render(chart=app_charts / "app", values={"pando": {"gatesReadiness": False}})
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
