"""The chart with its default values, run for real."""

import pytest

from cluster import World
from tools import render, wait_until


@pytest.fixture
def cluster(tmp_path):
    world = World(tmp_path)
    yield world.add_cluster("demo")
    world.close()


def test_the_demo_starts_by_itself_and_survives_a_rolling_upgrade(cluster, app_charts):
    release = render()
    cluster.apply(release)
    # `helm install --wait` runs the hook only once every pod is ready.
    assert all(pod.passes("readinessProbe") for pod in cluster.pods.values())
    cluster.run_hook("post-install")
    cluster.apply(render(chart=app_charts / "app", release="counter"))
    app = cluster.pods["counter-0"]
    assert app.redis("SET", "greeting", "hello") == "OK"
    assert "Linearizable" in cluster.run_hook("test")

    # Without a cluster to look them up in, Helm would make new Secrets.
    upgrade = render(values={"site": {"settings": {"scrub_interval_s": 600}}})
    before = cluster.pods["pando-0"]
    cluster.apply(it for it in upgrade if it["kind"] != "Secret")
    assert before.main.process.returncode == 0
    wait_until("the app reads again", lambda: app.redis("GET", "greeting") == "hello")
