"""One deployment, installed and operated as docs/kubernetes.md says. The tests build on each other."""

import time

import pytest

from kube import CHART, RESTRICTED, SMALL, Failed, at_once, no_failed_command, wait_until
from regions import VALUES, Regions

OWN_VALUES = VALUES | {"injection": {"enabled": True}, "sidecar": {"resources": SMALL}}
BACKUP = {"backup": {"claimName": "backups", "schedule": "* * * * *", "keep": 1}}
APP = {"image": "redis:7-alpine", "command": ["sleep", "infinity"]}


@pytest.fixture(scope="module")
def regions(tmp_path_factory):
    regions = Regions(tmp_path_factory.mktemp("regions"))

    def install(region):
        file = regions.file(region, "install")
        return region.helm("install", "pando", CHART, "-f", file, "--wait", values=OWN_VALUES)

    try:
        # The first must not wait for the others.
        assert "starts by itself" in install(regions.east)
        # Nor may an upgrade call the start off.
        upgrade(regions, regions.east)
        at_once(install, [regions.west, regions.north])
        regions.east.wait_for_every_site()
        at_once(lambda region: region.start_load_pod(), regions.all)
        yield regions
    finally:
        regions.delete()


def upgrade(regions, region, **values):
    file = regions.file(region, "values")
    region.helm("upgrade", "pando", CHART, "-f", file, "--wait", values=OWN_VALUES | values)


def test_a_healthy_install_logs_no_error(regions):
    for region in regions.all:
        log = region.kubectl("logs", "pando-0")
        assert "the site votes" in log and "ERROR" not in log


def test_a_label_gives_a_pod_its_sidecar_ahead_of_its_own_init_containers(regions):
    wait = "until redis-cli SET greeting hello | (read reply; [ $reply = OK ]); do sleep 1; done"
    migration = APP | {"name": "init", "command": ["sh", "-c", wait], "securityContext": RESTRICTED}
    spec = {"initContainers": [migration], "volumes": [{"name": "own", "emptyDir": {}}]}
    regions.west.start_pod("app", APP, spec=spec)
    regions.east.start_pod("app", APP)
    assert regions.east.redis("app", "GET", "greeting") == "hello"
    regions.east.start_pod("other", APP, labels={})
    assert "initContainers" not in regions.east.get("pod", "other")["spec"]


def test_an_ordinary_upgrade_keeps_the_operators_pod_and_the_secrets(regions):
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    claim = {"kind": "PersistentVolumeClaim", "metadata": {"name": "backups"}, "spec": claim}
    regions.east.apply(claim)
    upgrade(regions, regions.east, **BACKUP)
    regions.east.wait_for_every_site()
    assert {"pando-admin", "pando-sidecar", "pando-site"} <= set(regions.east.names("secrets"))


def test_an_upgrade_with_no_values_or_another_regions_is_refused(regions):
    with pytest.raises(Failed, match="belongs to deployment .* pass the region's file"):
        regions.east.helm("upgrade", "pando", CHART, "--set", "image.tag=0.2.0")
    with pytest.raises(Failed, match="belongs to region .* check the kube context"):
        regions.east.helm("upgrade", "pando", CHART, "-f", regions.file(regions.west, "values"))


def test_an_install_replaces_no_secret(regions):
    with pytest.raises(Failed, match="exists, with another key"):
        regions.east.helm("install", "other", CHART, "-f", regions.file(regions.west, "install"))


def test_all_regions_restart_at_once_and_no_command_fails(regions):
    def restart(region):
        before = region.get("pod", "pando-0")["metadata"]["uid"]
        region.kubectl("rollout", "restart", "statefulset/pando")
        wait_until(
            "the pod is replaced",
            lambda: (pod := region.get("pod", "pando-0")) and pod["metadata"]["uid"] != before,
            # Less than the grace period, so that no site has just run out of time.
            seconds=150,
        )

    with no_failed_command(regions.all):
        at_once(restart, regions.all)
        regions.east.wait_for_every_site()


def test_shards_are_added_and_neither_a_rollback_nor_old_values_take_them_away(regions):
    more = ["upgrade", "pando", CHART, "--reuse-values", "--set", "site.replicas=2", "--wait"]
    at_once(lambda region: region.helm(*more), regions.all)
    with no_failed_command(regions.all):
        regions.east.pando("apply", "--plan", "-", stdin="shards = 2\n" + regions.plan)
        regions.east.wait_for_every_site()
    with pytest.raises(Failed, match="keep-shards"):
        regions.west.helm("rollback", "pando")
    assert "needs 2 pods in west" in regions.west.kubectl("logs", "job/pando-keep-shards")
    with pytest.raises(Failed, match="keep-shards"):
        upgrade(regions, regions.north)
    with pytest.raises(Failed, match="keep-shards"):
        upgrade(regions, regions.north, site={"enabled": False})
    for region in [regions.west, regions.north]:
        assert region.is_ready("pando-1") and region.get("service", "pando-1")
    # One that takes no pod away goes through.
    regions.west.helm("rollback", "pando", "2")


def test_a_scheduled_backup_is_restored_into_a_new_deployment(regions):
    east = regions.east
    made = "cronjob", "pando-backup"
    before = east.get(*made)["status"].get("lastSuccessfulTime")
    with no_failed_command(regions.all):
        wait_until(
            "another is made", lambda: east.get(*made)["status"].get("lastSuccessfulTime") != before
        )
    metrics = east.kubectl(
        "get", "--raw", f"/api/v1/namespaces/{east.name}/pods/pando-0:9379/proxy/metrics"
    )
    (line,) = [it for it in metrics.splitlines() if it.startswith("pando_last_backup")]
    assert abs(float(line.split()[-1]) - time.time()) < 600
    east.kubectl("delete", *made)

    # The demo, beside the claim.
    values = VALUES | {
        "tls": {"siteSecret": "new-site", "sidecarSecret": "new-sidecar"},
        "admin": {"secret": "new-admin"},
        "backup": {"claimName": "backups"},
    }
    east.helm("install", "new", CHART, values=values)
    east.kubectl("create", "job", "restore", "--from=cronjob/new-restore")
    east.kubectl("wait", "job/restore", "--for=condition=Complete", "--timeout=180s")
    sidecar = east.get("pod", "app")["spec"]["initContainers"][0]
    for variable in sidecar["env"]:
        variable["valueFrom"]["configMapKeyRef"]["name"] = "new"
    sidecar["volumeMounts"] = [it for it in sidecar["volumeMounts"] if "pando" in it["name"]]
    volumes = [
        {"name": "pando-config", "configMap": {"name": "new"}},
        {"name": "pando-tls", "secret": {"secretName": "new-sidecar"}},
    ]
    spec = {"initContainers": [sidecar], "volumes": volumes}
    east.start_pod("new-app", APP, labels={}, spec=spec)
    east.redis("app", "SET", "greeting", "changed since")
    assert east.redis("new-app", "GET", "greeting") == "hello"
