"""Three regions, each a namespace. Their sites meet through the cluster's own DNS and Services."""

from kube import PANDO, SMALL, Namespace, at_once, image_values, run

NAMES = ["east", "west", "north"]
VALUES = {
    "image": image_values(),
    "site": {"service": {"type": "ClusterIP"}, "resources": SMALL, "storage": {"size": "1Gi"}},
}


class Regions:
    def __init__(self, directory, pando=PANDO):
        self.all = [Namespace(name) for name in NAMES]
        self.east, self.west, self.north = self.all
        self.plan = f"""
            sites = {NAMES}
            data_splits = 1
            quorums = {{ phase1a = 2, phase1b = 2, phase2 = 2 }}
            front_ends = [{{ region = "east" }}, {{ region = "west" }}, {{ region = "north" }}]
            [addresses]
        """
        for name, namespace in zip(NAMES, self.all, strict=True):
            self.plan += f'{name} = "pando-{{shard}}.{namespace.name}.svc:7000"\n'
        (directory / "plan.toml").write_text(self.plan)
        self.out = directory / "deployment"
        run(pando, "init", "--plan", directory / "plan.toml", "--out", self.out, "--helm")

    def file(self, namespace, kind):
        return self.out / f"helm/{NAMES[self.all.index(namespace)]}.{kind}.yaml"

    def delete(self):
        at_once(Namespace.delete, self.all)
