"""An upgrade from the released chart and image, with their values. Pytest runs it only by name."""

import json
import os
from pathlib import Path

import pytest

from kube import CHART, at_once, image_values, no_failed_command, run
from regions import VALUES, Regions

# A checkout of the release, in which `cargo build` has run.
RELEASE = Path(os.environ["RELEASED_CHECKOUT"])
RELEASED_IMAGE = os.environ["RELEASED_IMAGE"]


@pytest.fixture
def regions(tmp_path):
    regions = Regions(tmp_path, pando=RELEASE / "target/debug/pando")
    yield regions
    regions.delete()


def test_each_region_is_upgraded_with_its_old_values_and_no_command_fails(regions):
    old_chart, east = RELEASE / "helm/pando", regions.east
    old_values = VALUES | {"image": image_values(RELEASED_IMAGE)}
    app = run(
        "kubectl", "create", "--dry-run=client", "-o", "json", "-f", RELEASE / "deploy/k8s/app.yaml"
    )
    app = json.loads(app)["spec"]["template"]["spec"]
    app["initContainers"][0]["image"] = RELEASED_IMAGE

    def install(region):
        region.kubectl("apply", "-f", regions.file(region, "secrets"))
        file = regions.file(region, "values")
        region.helm("install", "pando", old_chart, "-f", file, "--wait", values=old_values)

    at_once(install, regions.all)
    east.kubectl("apply", "-f", regions.out / "helm/admin.secrets.yaml")
    admin = ["--reuse-values", "--set", "admin.secret=pando-admin", "--wait"]
    east.helm("upgrade", "pando", old_chart, *admin)
    east.pando("start")
    at_once(lambda region: region.start_load_pod(labels={}, spec=app), regions.all)

    with no_failed_command(regions.all, "--key-order"):
        for region in regions.all:
            if region is regions.north:
                old, new = ["--reuse-values"], {"image": image_values()}
            else:
                old, new = ["-f", regions.file(region, "values")], VALUES
            region.helm("upgrade", "pando", CHART, *old, "--wait", values=new)
            east.wait_for_every_site()
    for region in regions.all:
        (site,) = region.get("pod", "pando-0")["spec"]["containers"]
        assert site["image"] != RELEASED_IMAGE
    assert "Linearizable" in east.helm("test", "pando", "--logs")
