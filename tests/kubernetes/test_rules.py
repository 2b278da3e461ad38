"""Each alert fires when it should and no sooner, by promtool's rule tests."""

import re

import pytest
import yaml

from tools import CHART, CHECKOUT, parse, run

RULES = CHART / "monitoring/rules.yaml"
GROUPS = parse(RULES.read_text())[0]["groups"]
ALERTS = {rule["alert"]: rule for group in GROUPS for rule in group["rules"] if "alert" in rule}
REGION = {"region": "east"}
POD = REGION | {"pod": "pando-0"}
WRITES = REGION | {"class": "write"}


def slo(good):
    """6,000 writes a minute, with a target of 99%."""
    return {
        'pando_slo_commands_total{class="write"}': "0+6000x900",
        'pando_slo_good_commands_total{class="write"}': good,
        'pando_slo_target_ratio{class="write"}': "0.99x900",
    }


def spares(*by_node, faults=1):
    series = {f'pando_spare_sites{{role="{node}"}}': it for node, it in enumerate(by_node)}
    return series | {"pando_tolerated_faults": f"{faults}x100"}


def disk(free, used):
    return {"pando_site_disk_free_bytes": free, "pando_site_disk_used_bytes": used}


def syncs(fast):
    """100 syncs a minute, of which those that are not fast take 0.1 to 0.5 s."""
    counts = {"0.01": fast, "0.1": fast, "0.5": "0+100x60", "+Inf": "0+100x60"}
    return {
        f'pando_site_sync_duration_seconds_bucket{{le="{le}"}}': it for le, it in counts.items()
    }


def latency(predicted):
    return {
        'pando_predicted_latency_seconds{class="write"}': f"{predicted}x60",
        'pando_slo_deadline_seconds{class="write"}': "0.4x60",
    }


# The alert, its series by the minute, the minutes at which it is silent, and if it ever fires:
# a minute at which it does, with its labels and summary.
CASES = {
    "an empty site without its peers": (
        "PandoRebuildBlocked",
        {"pando_site_rebuild_blocked": "0x9 1x20"},
        [9, 14],
        (16, POD, "pando-0 in east has lost its data, and too few other sites vote to rebuild it."),
    ),
    "backups that stop": (
        "PandoBackupOld",
        {
            "pando_last_backup_timestamp_seconds": "0+60x60 3600x200",
            "namespace:pando_backup_max_age:seconds": "1800x260",
        },
        [60, 145],
        (155, {}, "The latest backup is overdue, or none has been made."),
    ),
    "no schedule of backups": (
        "PandoBackupOld",
        {"pando_last_backup_timestamp_seconds": "0x200"},
        [200],
    ),
    "an outage": (
        "PandoSloFastBurn",
        slo("0+6000x360 2160000x19 2166000+6000x100"),
        [360, 366, 420],
        (378, WRITES, "east spends its write error budget 26 times too fast."),
    ),
    "8% late for hours": (
        "PandoSloFastBurn",
        slo("0+6000x360 2165520+5520x500"),
        [420, 600],
        (730, WRITES, "east spends its write error budget 8 times too fast."),
    ),
    "two bad minutes": (
        "PandoSloFastBurn",
        slo("0+6000x360 2160000x1 2166000+6000x100"),
        [362, 365, 370],
    ),
    "2% late": (
        "PandoSloSlowBurn",
        slo("0+5880x900"),
        [55],
        (70, WRITES, "east is on course to miss its write SLO."),
    ),
    "2% late pages nobody": ("PandoSloFastBurn", slo("0+5880x900"), [10, 120]),
    "0.5% late": ("PandoSloSlowBurn", slo("0+5970x900"), [70, 120]),
    "no traffic": (
        "PandoSloFastBurn",
        slo("0x60") | {'pando_slo_commands_total{class="write"}': "0x60"},
        [30],
    ),
    "sites too far away": (
        "PandoSloOutOfReach",
        latency(0.5),
        [29],
        (
            31,
            WRITES,
            "Round trips alone make a write from east take 500ms, which is beyond its SLO.",
        ),
    ),
    "sites near enough": ("PandoSloOutOfReach", latency(0.3), [31]),
    "one node loses a site": (
        "PandoRedundancyReduced",
        spares("2x9 1x9 2x9", "2x30", faults=2),
        [9, 14, 21],
        (16, REGION, "east has 1 spare sites, fewer than the plan provides."),
    ),
    "a restart": ("PandoRedundancyReduced", spares("1 1 0 0 1x9"), [3, 8]),
    "no spare for long": (
        "PandoNoSpareSite",
        spares("0x60"),
        [29],
        (31, REGION, "One more failed site stops writes from east."),
    ),
    "a plan without spares": ("PandoNoSpareSite", spares("0x60", faults=0), [31]),
    "too few sites": (
        "PandoWritesStopped",
        spares("0x4 -1x9"),
        [4, 5],
        (7, REGION, "A node in east reaches too few sites to write."),
    ),
    "a shard is down, and a site has left the plan": (
        "PandoSiteUnreachable",
        {
            'pando_site_reachable{site="west", shard="0"}': "1x10",
            'pando_site_reachable{site="west", shard="1"}': "0x10",
            'pando_site_reachable{site="gone", shard="0"}': "NaN " * 10,
        },
        [4],
        (
            6,
            {"site": "west", "shard": "1"},
            "Shard 1 of west is out of reach or does not vote, as seen by 1 node(s).",
        ),
    ),
    "a lost volume": (
        "PandoSiteNotVoting",
        {"pando_site_voting": "1x19 0x20"},
        [19, 29],
        (31, POD, "pando-0 in east runs but does not vote."),
    ),
    "repair falls behind": (
        "PandoRepairBacklog",
        {"pando_site_repair_backlog": "5x29 0 5x70"},
        [65],
        (92, POD, "pando-0 in east has had keys to repair for an hour."),
    ),
    "a damaged split": (
        "PandoCorruptSplits",
        {
            'pando_protocol_events_total{event="corrupt_split"}': "0x9 1x90",
            'pando_protocol_events_total{event="fast_read"}': "0+9x99",
        },
        [9, 75],
        (11, POD | {"event": "corrupt_split"}, "pando-0 in east found damaged splits."),
    ),
    "a failing scrape": (
        "PandoTargetDown",
        {'up{job="pando"}': "0x10", 'up{job="other"}': "0x10"},
        [4],
        (6, POD | {"job": "pando"}, "Prometheus cannot scrape pando-0."),
    ),
    "a nearly full disk": (
        "PandoDiskFilling",
        disk("10x60", "90x60"),
        [29],
        (31, POD, "The disk of pando-0 in east is nearly full, or will be within a day."),
    ),
    "a disk that fills fast": (
        "PandoDiskFilling",
        disk("400-1x60", "600+1x60"),
        [29],
        (35, POD, "The disk of pando-0 in east is nearly full, or will be within a day."),
    ),
    "the first data on a new disk": ("PandoDiskFilling", disk("990-1x60", "10+1x60"), [35]),
    "a steady disk": ("PandoDiskFilling", disk("400x60", "600x60"), [35]),
    "slow syncs": (
        "PandoSlowDisk",
        syncs("0+98x60"),
        [14],
        (20, POD, "One sync in a hundred takes pando-0 in east 300ms or more."),
    ),
    "fast syncs": ("PandoSlowDisk", syncs("0+100x60"), [20]),
    "a node that has stepped aside": (
        "PandoClockWrong",
        {"pando_clock_wrong": "0x4 1x5"},
        [4, 5],
        (
            7,
            POD,
            "pando-0 in east takes no part, because the sites' clocks disagree with its own.",
        ),
    ),
    "a clock that is behind": (
        "PandoClockSkew",
        {
            'pando_peer_clock_skew_seconds{site="west"}': "-2x20",
            'pando_peer_clock_skew_seconds{site="north"}': "0.5x20",
            'pando_peer_clock_skew_seconds{site="gone"}': "NaN " * 20,
        },
        [9],
        (11, REGION | {"site": "west"}, "Clocks in east and at the site west differ by 2s."),
    ),
    "a certificate with 14 days and an hour left": (
        "PandoCertificateExpiring",
        {
            'pando_certificate_expiry_timestamp_seconds{certificate="node"}': "1213200x90",
            'pando_certificate_expiry_timestamp_seconds{certificate="ca"}': "99999999x90",
        },
        [69],
        (
            72,
            REGION | {"certificate": "node"},
            "A node certificate in east expires within two weeks.",
        ),
    ),
    "a move that does not end": (
        "PandoPlanChangeStuck",
        {"pando_plan_changing": "1x400"},
        [359],
        (361, {}, "A change of plan has been under way for six hours."),
    ),
}


def promtool_test(alert, series, silent, firing=None):
    checks = [{"alertname": alert, "eval_time": f"{it}m", "exp_alerts": []} for it in silent]
    if firing:
        minute, labels, summary = firing
        expected = {
            "exp_labels": labels | ALERTS[alert]["labels"],
            "exp_annotations": ALERTS[alert]["annotations"] | {"summary": summary},
        }
        checks.append({"alertname": alert, "eval_time": f"{minute}m", "exp_alerts": [expected]})

    def of_pod(selector):
        name, _, labels = selector.partition("{")
        return f'{name}{{region="east", pod="pando-0", {labels or "}"}'

    inputs = [{"series": of_pod(name), "values": it.strip()} for name, it in series.items()]
    return {"interval": "1m", "input_series": inputs, "alert_rule_test": checks}


@pytest.mark.parametrize("case", CASES)
def test_an_alert(case, tmp_path):
    # Hours of every rule would be slow, so it loads only the alert and its group's recording rules.
    alert = ALERTS[CASES[case][0]]
    (group,) = [it for it in GROUPS if alert in it["rules"]]
    rules = [it for it in group["rules"] if "record" in it or it == alert]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [group | {"rules": rules}]}))
    tests = {"rule_files": ["rules.yaml"], "tests": [promtool_test(*CASES[case])]}
    (tmp_path / "test.yaml").write_text(yaml.safe_dump(tests))
    run("promtool", "test", "rules", tmp_path / "test.yaml")


def test_promtool_finds_no_fault_in_the_rules():
    run("promtool", "check", "rules", "--lint=all", "--lint-fatal", RULES)


def test_each_alert_has_a_case_that_fires_and_an_entry_in_the_runbook():
    assert {case[0] for case in CASES.values() if len(case) == 4} == set(ALERTS)
    runbook = (CHECKOUT / "docs/runbook.md").read_text()
    assert re.findall(r"^### (.*)", runbook, re.MULTILINE) == list(ALERTS)
    for name, rule in ALERTS.items():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"
