//! One long list, through all that an operator may do to it. `MEGABYTES` sets its size.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use pando::transport::tls::identity::Role;

use crate::support::*;

const ELEMENT_BYTES: usize = 1000;
const ELEMENTS_PER_COMMAND: u64 = 2000;
/// The default of a site's `memory_bytes`. The other processes have no setting, and are held to it too.
const BUDGET_MIB: u64 = 256;

const FOUR_OTHERS: &str = r#"
sites = ["b", "c", "d", "e"]
data_splits = 2
quorums = { phase1a = 2, phase1b = 3, phase2 = 3 }
front_ends = [{ region = "a" }]
"#;

fn elements(numbers: Range<u64>) -> Vec<Vec<u8>> {
    numbers.map(|number| noise(number, ELEMENT_BYTES)).collect()
}

fn in_commands(count: u64) -> impl Iterator<Item = Range<u64>> {
    (0..count)
        .step_by(ELEMENTS_PER_COMMAND as usize)
        .map(move |it| it..count.min(it + ELEMENTS_PER_COMMAND))
}

fn timed<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let began = Instant::now();
    let result = work();
    println!("{what} took {:.1} s", began.elapsed().as_secs_f64());
    result
}

/// No change may fail.
fn while_it_changes(mut client: redis::Connection, what: &str, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            let mut changes = 0;
            while !is_over.load(Ordering::Relaxed) {
                run::<()>(&mut client, ("LSET", "list", -50, changes));
                changes += 1;
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            changes
        });
        let outcome = timed(what, || std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)));
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
        assert!(changes.join().unwrap() > 0);
    });
}

fn operate(cluster: &Cluster, args: &[&str]) {
    assert!(cluster.operate_measured(args).1 < BUDGET_MIB);
}

/// A site that is in both plans runs two stores during the move, each with its budget.
fn assert_within_budget(node: &Node, stores: u64) {
    let mib = peak_mib(node.process.as_ref().unwrap().id()).unwrap();
    println!("the {} in {} peaked at {mib} MiB", node.role, node.region);
    assert!(mib < stores * BUDGET_MIB);
}

/// What the largest site takes on its disk, in the files that are `counted`.
fn disk_bytes(cluster: &Cluster, counted: impl Fn(&Path) -> bool) -> u64 {
    let allocated = |file: &PathBuf| file.metadata().map_or(0, |it| 512 * it.blocks());
    let of_site = |site: &Node| {
        files_under(&site.data_dir())
            .iter()
            .filter(|it| counted(it) && !it.ends_with("ballast"))
            .map(allocated)
            .sum()
    };
    cluster.nodes.iter().filter(|node| node.role == Role::Site).map(of_site).max().unwrap()
}

#[test]
fn it_is_filled_moved_rebuilt_backed_up_restored_and_drained() {
    let count = 1000 * std::env::var("MEGABYTES").map_or(20, |it| it.parse::<u64>().unwrap());
    let mut cluster = start(REPLICATED);
    let mut client = cluster.nodes[3].client();
    timed("the fill", || {
        in_commands(count)
            .for_each(|numbers| run(&mut client, ("RPUSH", "list", elements(numbers))))
    });
    // The part that keeps changing.
    run::<()>(&mut client, ("RPUSH", "list", elements(0..100)));

    let plan = cluster.prepare(FOUR_OTHERS);
    cluster.start_newcomers().unwrap();
    while_it_changes(cluster.nodes[3].client(), "the move", || {
        operate(&cluster, &["apply", "--plan", &plan, "--bytes-per-second", "50000000"])
    });

    let wiped = &mut cluster.nodes[1];
    assert_within_budget(wiped, 2);
    wiped.kill();
    std::fs::remove_dir_all(wiped.data_dir()).unwrap();
    cluster.start_newcomers().unwrap();
    while_it_changes(cluster.nodes[3].client(), "the rebuild", || {
        operate(&cluster, &["rebuild", "--site", "b"])
    });
    assert!(cluster.nodes[1].metric("page_repaired") >= count as f64 / 5.0);

    // Every write now needs the rebuilt site.
    assert_within_budget(&cluster.nodes[2], 2);
    cluster.nodes[2].kill();
    let file = cluster.path("list.backup");
    while_it_changes(cluster.nodes[3].client(), "the backup", || {
        operate(&cluster, &["backup", "--out", &file])
    });
    cluster.start_newcomers().unwrap();
    let full_bytes = disk_bytes(&cluster, |_| true);
    run::<()>(&mut client, ("DEL", "list"));
    timed("the restore", || operate(&cluster, &["restore", "--in", &file]));

    timed("the drain", || {
        for numbers in in_commands(count) {
            let popped: Vec<Vec<u8>> =
                run(&mut client, ("LPOP", "list", numbers.end - numbers.start));
            assert!(popped == elements(numbers));
        }
    });
    assert_eq!(run::<Vec<Vec<u8>>>(&mut client, ("LPOP", "list", 101)).len(), 100);
    timed("freeing the disks", || {
        // sled keeps the space that it has had, and uses it again.
        let is_free = || disk_bytes(&cluster, |file| !file.ends_with("sled/db")) < 1 << 20;
        (0..count / 200_000).for_each(|_| _ = crate::cluster::wait_until("", is_free));
        eventually("the disks are about empty", is_free);
    });
    let left_bytes = disk_bytes(&cluster, |_| true);
    println!("a site took {full_bytes} bytes, and now takes {left_bytes}");
    assert!(left_bytes < (16 << 20) + full_bytes / 10);
    cluster.nodes.iter().for_each(|node| assert_within_budget(node, 1));
}
