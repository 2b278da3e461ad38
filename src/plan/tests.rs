use super::latency::{Latency, predict};
use super::*;

const PLAN: &str = r#"
sites = ["a", "b", "c", "d"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
[[front_ends]]
region = "a"
delegate = "c"
"#;

fn error(text: &str) -> String {
    format!("{:#}", Plan::parse(text).unwrap_err())
}

fn region(name: &str) -> Region {
    name.parse().unwrap()
}

#[test]
fn each_failed_inequality_is_named() {
    for ((n, k, f), (phase1a, phase1b, phase2), rule) in [
        ((5, 1, 1), (2, 3, 3), "q1a + q2 > n"),
        ((5, 2, 1), (2, 2, 4), "q1b + q2 >= n + k"),
        ((6, 3, 1), (2, 4, 5), "q1a >= max(k, f + 1)"),
        ((4, 2, 1), (3, 4, 2), "q2 >= f + k"),
        ((3, 1, 1), (3, 2, 2), "q1a <= n - f"),
        ((3, 1, 1), (2, 3, 2), "q1b <= n - f"),
        ((3, 1, 1), (2, 2, 3), "q2 <= n - f"),
    ] {
        let failed = Quorums { phase1a, phase1b, phase2 }.violations(n, k, f);
        assert!(failed[0].starts_with(rule), "{rule}: {failed:?}");
    }
}

#[test]
fn all_mistakes_are_reported_at_once() {
    let message = error(&PLAN.replace("data_splits", "data_split").replace("= 3 }", "= -3 }"));
    for part in ["data_splits is missing", "did you mean data_splits?", "quorums.phase2 = \"-3\""] {
        assert!(message.contains(part), "{message}");
    }
}

#[test]
fn a_stray_key_does_not_hide_an_illegal_plan() {
    let message = error(&format!("foo = 1\n{}", PLAN.replace("splits = 2", "splits = 3")));
    assert!(
        message.contains("foo is not a known key") && message.contains("q2 >= f + k"),
        "{message}"
    );
}

#[test]
fn spelling_does_not_change_the_plan() {
    let plan = Plan::parse(PLAN).unwrap();
    let shouted = Plan::parse(&PLAN.to_uppercase()).unwrap();
    assert_eq!(plan, shouted);
    assert_eq!(plan.fingerprint(), shouted.fingerprint());
    assert_eq!(region("East US"), region("eastus"));
    assert_eq!(region("Sa\u{303}o Paulo"), region("São Paulo"));
    assert_ne!(region("東京").slug(), region("大阪").slug());
}

#[test]
fn the_longest_prefix_picks_the_layout() {
    let plan = Plan::parse(&format!(
        "{PLAN}[[keyspaces]]\nprefix = 'x'\n[[keyspaces]]\nprefix = 'xy'\nsites = ['a', 'b', 'e']
         data_splits = 1\nquorums = {{ phase1a = 2, phase1b = 2, phase2 = 2 }}"
    ))
    .unwrap();
    assert_eq!([b"a!", b"x!", b"xy"].map(|key| plan.layout_index(key)), [0, 1, 2]);
    assert_eq!(plan.layout(b"x").delegate(&region("a")), Some(SiteId(2)));
    assert_eq!(plan.layout(b"xy").delegate(&region("a")), None);
    assert_eq!(plan.layout(b"xy").sites, [SiteId(0), SiteId(1), SiteId(4)]);
    assert_eq!(Plan::parse(&plan.file().to_toml()).unwrap(), plan);
}

#[test]
fn names_must_refer_to_sites() {
    assert!(error(&PLAN.replace("= \"c\"", "= \"z\"")).contains("z, is not a site"));
    assert!(error(&PLAN.replace("\"d\"", "\"A\"")).contains("sites lists A twice"));
    assert!(error(&format!("{PLAN}[addresses]\na = 'h:1'")).contains("lacks the site b"));
}

#[test]
fn the_fingerprint_ignores_routing_and_nothing_else() {
    let of = |text: &str| Plan::parse(text).unwrap().fingerprint();
    assert_eq!(of(PLAN), of(&PLAN.replace("delegate = \"c\"", "")));
    assert_ne!(of(PLAN), of(&PLAN.replace("\"a\", \"b\"", "\"b\", \"a\"")));
    assert_ne!(of(PLAN), of(&PLAN.replace("phase1a = 2", "phase1a = 3")));
}

#[test]
fn delegation_overlaps_the_two_phases() {
    // Four sites on a line, 10 ms apart.
    let position = |region: &Region| f64::from(region.as_str().as_bytes()[0]) * 10.0;
    let latency = |text: &str| {
        let plan = Plan::parse(text).unwrap();
        predict(&plan, plan.layout(b""), &region("a"), |a, b| {
            Some((position(a) - position(b)).abs())
        })
    };
    assert_eq!(latency(PLAN), Some(Latency { read_ms: 20.0, write_ms: 40.0 }));
    let alone = latency(&PLAN.replace("delegate = \"c\"", ""));
    assert_eq!(alone, Some(Latency { read_ms: 20.0, write_ms: 60.0 }));
}
