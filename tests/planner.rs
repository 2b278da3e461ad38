//! `pando plan`, as its users run it.

use std::fs;
use std::process::Command;

use pando::plan::Plan;
use serde_json::{Value, json};
use tempfile::TempDir;

const THREE_CONTINENTS: &str = "--from eastus,westeurope,japanwest --max-storage 3";

/// A folder to run commands in. A command's words are separated by spaces.
struct WorkDir(TempDir);

impl WorkDir {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Standard output and standard error.
    fn run(&self, words: &str, succeeds: bool) -> (String, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pando"));
        command.current_dir(&self.0).arg("plan").args(words.split(' '));
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        assert_eq!(output.status.success(), succeeds, "{words}: {err}");
        assert!(!err.contains("panicked"), "{words}: {err}");
        (out, err)
    }

    fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{words} --json"), true).0).unwrap()
    }

    fn error(&self, words: &str) -> String {
        let (out, err) = self.run(words, false);
        assert_eq!(out, "");
        err
    }
}

fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn one_site_is_counted_in_the_singular() {
    let (report, _) = WorkDir::new().run("--from eastus --faults 0 --max-sites 1", true);
    assert_has(&report, &["at most 1 site,"]);
}

#[test]
fn the_printed_plan_is_the_written_one() {
    let dir = WorkDir::new();
    let report = dir.json(&format!("{THREE_CONTINENTS} --write-slo 300ms --out plan.toml"));
    let figures = ["read_ms", "write_ms", "storage_overhead"].map(|name| report[name].as_f64());
    assert_eq!(figures, [22.0, 241.5, 3.0].map(Some));
    assert_eq!(report["exact"], true);
    assert_eq!(report["lower_bound"]["axis"], "read");
    assert_eq!(report["baselines"][0]["best"]["read_ms"], 140.0);
    assert_eq!(json!(Plan::parse(&dir.read("plan.toml")).unwrap().file()), report["plan"]);
    let (text, _) = dir.run(THREE_CONTINENTS, true);
    assert_has(&text, &["Read 22 ms", "one site down", "Multi-Paxos", "Lower bound", "errs low"]);
}

#[test]
fn each_goal_wins_on_its_own_axis() {
    let dir = WorkDir::new();
    let goals = [
        ("read", "/read_ms"),
        ("write", "/write_ms"),
        ("storage", "/storage_overhead"),
        ("cost", "/dollars_per_month/total"),
    ];
    let reports = goals.map(|(goal, _)| dir.json(&format!("{THREE_CONTINENTS} --minimize {goal}")));
    for (own, (_, field)) in reports.iter().zip(goals) {
        let value = |report: &Value| report.pointer(field).unwrap().as_f64().unwrap();
        assert!(reports.iter().all(|other| value(own) <= value(other)), "{field}");
        assert!(reports.iter().any(|other| value(own) < value(other)), "{field}");
    }
}

#[test]
fn the_users_prices_steer_the_plan() {
    let dir = WorkDir::new();
    dir.write("rtt.csv", "a,b,10\na,c,10\na,d,90\nb,c,10\nb,d,90\nc,d,90");
    dir.write("prices.csv", "from,to,price\na,b,0\na,c,1\na,d,0\nb,a,0\nc,a,1\nd,a,0");
    let report = dir.json(
        "--rtt rtt.csv --from a --max-sites 3 --minimize cost --transfer-prices prices.csv \
         --data-gb 10 --storage-price 0.5",
    );
    assert_eq!(report["plan"]["sites"], json!(["a", "b", "d"]));
    assert_eq!(report["dollars_per_month"]["total"], 15.0);
}

#[test]
fn a_keyspace_keeps_its_keys_in_europe() {
    let dir = WorkDir::new();
    let europe = "--from westeurope --only *europe --faults 0 --require northeurope --keyspace eu:";
    assert_has(&dir.error(&format!("{europe} --out plan.toml")), &["an existing plan"]);
    let global = dir.json(&format!("{THREE_CONTINENTS} --out plan.toml"));
    for _ in 0..2 {
        dir.run(&format!("{europe} --out plan.toml"), true);
    }
    let plan = Plan::parse(&dir.read("plan.toml")).unwrap();
    let sites = |key: &[u8]| -> Value {
        plan.layout(key).sites.iter().map(|site| plan.region(*site).as_str()).collect()
    };
    assert_eq!(sites(b"eu:1"), json!(["northeurope", "westeurope"]));
    assert_eq!(sites(b"us:1"), global["plan"]["sites"]);
}

#[test]
fn impossible_limits_come_with_the_nearest_possible() {
    let dir = WorkDir::new();
    let error = dir.error(&format!("{THREE_CONTINENTS} --read-slo 22 --write-slo 200 --json"));
    assert_has(&error, &["--write-slo from 200 to 241.5", "--read-slo from 22 to"]);
    let error = dir.error("--from eastus --max-storage 1.2 --max-sites 5");
    assert_has(&error, &["--max-storage from 1.2 to 1.67"]);
    let error = dir.error("--from eastus --read-slo 40 --exclude *us");
    assert_has(&error, &["no protocol could", "drop --require, --only and --exclude"]);
}

#[test]
fn a_spreadsheet_export_works_and_its_gaps_are_not_free() {
    let dir = WorkDir::new();
    let text =
        "\u{feff}Round trips\r\n;East US;B;C;Dead\r\nEast US;;10,5 ms;30 ms;0\r\nB;;;20;0\r\n";
    dir.write("rtt.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let (out, err) = dir.run("--rtt rtt.csv --from eastus", true);
    assert_has(&out, &["Read 10.5 ms", "B, C, East US"]);
    assert_has(&err, &["left out", "Dead"]);
}

#[test]
fn mistakes_name_their_remedy() {
    let dir = WorkDir::new();
    dir.write("rtt.csv", "a,b,1\nb,c,1\na,c,1");
    for (words, expected) in [
        ("--from eastsu", "did you mean eastus?"),
        ("--from eastus,EastUS", "twice"),
        ("--from eastus --exclude mars*", "matches no region"),
        ("--from eastus --require westus --exclude westus", "is required, but"),
        ("--from eastus --faults 7", "needs 15 sites"),
        ("--from eastus --faults 2 --max-sites 4", "raise --max-sites to 5"),
        ("--from eastus --max-sites 65", "1..=64"),
        ("--from eastus --read-slo NaN", "give a number"),
        ("--from eastus --time-limit 0", "cut short"),
        ("--from eastus --out none/plan.toml", "create its folder"),
        ("--from a --rtt rtt.csv --out ./rtt.csv", "is an input"),
        ("--from a --rtt none.csv", "cannot read none.csv"),
        ("--gap-volume --rtt rtt.csv", "no access set"),
    ] {
        assert_has(&dir.error(words), &[expected]);
    }
}

#[test]
fn the_frontier_is_a_table_and_a_chart_in_which_names_stay_text() {
    let dir = WorkDir::new();
    dir.write("rtt.csv", "<a>&,b,10\n<a>&,c,20\n<a>&,d,30\nb,c,10\nb,d,20\nc,d,10");
    let report = dir.json("--rtt rtt.csv --from a,d --frontier --svg chart.svg");
    let leanest = &report["frontier"][0];
    assert_eq!([&leanest["storage_overhead"], &leanest["read_ms"]], [2.0, 10.0]);
    assert_eq!(leanest["baseline_write_ms"]["EPaxos"], Value::Null);
    assert_has(&dir.read("chart.svg"), &["&lt;a&gt;&amp;, d", "RS-Paxos", "Lower bound"]);
}

#[test]
fn gap_volume_covers_the_four_kinds_of_access_set() {
    let report = WorkDir::new().json("--gap-volume 1 --max-sites 5");
    let rows = report["gap_volume"].as_array().unwrap();
    assert_eq!(
        rows.iter().map(|row| &row["kind"]).collect::<Vec<_>>(),
        ["NA", "NA-EU", "NA-AS", "global"]
    );
    for row in rows {
        assert!(row["median"]["Pando"].as_f64() < row["median"]["RS-Paxos"].as_f64(), "{row}");
    }
}
