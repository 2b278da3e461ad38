//! The nodes, the delays between them, and the plans.

use pando::plan::Plan;

pub type Name = &'static str;

/// Only the second plan uses `x`, `y` and `z`.
pub const SITES: [Name; 7] = ["a", "b", "c", "d", "x", "y", "z"];
pub const FRONT_ENDS: [Name; 4] = ["west", "east", LEADER, LOADER];
/// Site `b` in its role as the coordinator of transactions that meet a rival.
pub const LEADER: Name = "leader";
/// Writes what the keys hold before a story begins.
pub const LOADER: Name = "loader";

const ONE_WAY_MS: [(Name, &[(Name, u64)]); 5] = [
    ("west", &[("a", 10), ("b", 20), ("c", 30), ("d", 50), ("x", 10), ("y", 20), ("z", 30)]),
    ("east", &[("a", 45), ("b", 35), ("c", 20), ("d", 10), ("x", 10), ("y", 20), ("z", 30)]),
    ("a", &[("b", 10), ("c", 25), ("d", 40)]),
    ("b", &[("b", 0), ("c", 15), ("d", 30)]),
    ("c", &[("d", 20)]),
];
const OTHER_LINKS_MS: u64 = 10;

pub fn one_way_ms(from: Name, to: Name) -> u64 {
    let [from, to] = [from, to].map(|node| if node == LEADER { "b" } else { node });
    let listed = |from, to| {
        let (_, links) = ONE_WAY_MS.iter().find(|(node, _)| *node == from)?;
        links.iter().find(|(node, _)| *node == to).map(|(_, delay)| *delay)
    };
    listed(from, to).or(listed(to, from)).unwrap_or(OTHER_LINKS_MS)
}

pub fn first_plan() -> Plan {
    let text = r#"
        sites = ["a", "b", "c", "d"]
        data_splits = 2
        quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
        front_ends = [{ region = "west", delegate = "b" }, { region = "east" }]
    "#;
    Plan::parse(text).unwrap()
}

pub fn second_plan() -> Plan {
    let text = r#"
        sites = ["x", "y", "z"]
        data_splits = 1
        quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }
        front_ends = [{ region = "west" }, { region = "east" }]
    "#;
    Plan::parse(text).unwrap()
}
