//! `pando advise`, on an emulated WAN that changes.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use pando::rtt::RttTable;
use serde_json::Value;

use crate::support::*;

const PLAN: &str = r#"
    sites = ["app", "a", "b"]
    data_splits = 1
    quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
    front_ends = [{ region = "app", delegate = "a" }]
"#;

fn round_trips(app_to_a: u32) -> String {
    format!("from,to,rtt\na,b,20\napp,a,{app_to_a}\napp,b,110\n")
}

/// While a client writes one key.
fn advise(cluster: &Cluster, more: &[&str]) -> Value {
    let (mut client, is_over) = (cluster.nodes[3].client(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                run::<()>(&mut client, ("INCR", "hot\n"));
            }
        });
        let output = cluster.admin(&["advise", "--json", "--seconds", "2"]).args(more).output();
        is_over.store(true, Ordering::Relaxed);
        json(output.unwrap())
    })
}

#[test]
fn a_longer_link_gets_a_better_plan_once_the_gain_has_lasted() {
    let cluster = start_on_wan(PLAN, &round_trips(100));
    eventually("the sites know of the sidecar", || {
        cluster.status()["front_ends"][0]["sidecars"] == 1
    });
    let (plan, table) = (cluster.path("advised.toml"), cluster.path("measured.csv"));
    let calm = advise(&cluster, &["--lasted", "0", "--out", &plan]);
    assert!(calm["verdict"] == "small_gain" && !fs::exists(&plan).unwrap(), "{calm}");
    assert_eq!(calm["hottest_keys"][0]["key"], r"hot\n");

    fs::write(cluster.path("common/rtt.csv"), round_trips(300)).unwrap();
    eventually("the link is seen to be longer", || {
        cluster.nodes[3].metric("peer_round_trip") > 0.39
    });
    assert_eq!(advise(&cluster, &["--out", &plan])["verdict"], "recent_gain");
    let advice = advise(&cluster, &["--lasted", "0", "--out", &plan, "--export-rtt", &table]);
    assert!(advice["verdict"] == "apply" && advice["gain_ms"].as_f64() > Some(50.0), "{advice}");
    let measured = RttTable::load(table.as_ref()).unwrap();
    assert!(measured.one_way_ms(&"app".parse().unwrap(), &"a".parse().unwrap()) > Some(125.0));

    assert!(
        complaint(cluster.admin(&["advise", "--out", &plan]).output().unwrap())
            .contains("never overwrites")
    );
    assert_eq!(cluster.operate(&["apply", "--plan", &plan])["moved_keys"], 0);
    assert_eq!(advise(&cluster, &["--lasted", "0"])["verdict"], "small_gain");
}

#[test]
fn one_region_has_nothing_to_choose_and_gets_no_warning() {
    let cluster = start(
        r#"
        faults = 0
        sites = ["a"]
        data_splits = 1
        quorums = { phase1a = 1, phase1b = 1, phase2 = 1 }
        front_ends = [{ region = "a" }]
        "#,
    );
    eventually("the site knows of the sidecar", || {
        cluster.status()["front_ends"][0]["sidecars"] == 1
    });
    let output = cluster.admin(&["advise", "--seconds", "1"]).output().unwrap();
    let [said, noted] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(said.contains("1 site,") && said.contains("Keep the plan"), "{said}{noted}");
    assert!(!noted.contains("warning"), "{noted}");
}
