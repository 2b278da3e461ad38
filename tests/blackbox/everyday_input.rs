//! Files as people save them, and what the subcommands say of everyday mistakes.

use std::process::{Command, Output};

use tempfile::TempDir;

use crate::support::*;

/// Runs `pando` in a directory that holds these files.
fn pando_with(files: &[(&str, &[u8])], args: &str) -> Output {
    let directory = TempDir::new().unwrap();
    for (name, bytes) in files {
        std::fs::write(directory.path().join(name), bytes).unwrap();
    }
    Command::new(PANDO).args(args.split(' ')).current_dir(&directory).output().unwrap()
}

/// What a command that must succeed says on standard error.
fn remarks(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

const ROUND_TRIPS: &[u8] = b",a,b,c\na,0,70,160\nb,70,0,110\nc,160,110,0\n";

#[test]
fn a_table_from_excel_gives_the_same_plan() {
    let plan = |table| pando_with(&[("rtt.csv", table)], "plan --rtt rtt.csv --from a,c --json");
    let saved = b"Latence mesur\xe9e;;;\r\n;a;b;c\r\nUnit\xe9;ms;s;ms\r\n\
                  a;0;0,07;160\r\nb;70;0;110\r\nc;160;0,11;0\r\n";
    assert_eq!(json(plan(saved)), json(plan(ROUND_TRIPS)));
    assert!(remarks(plan(saved)).contains("read as Windows-1252"));
}

#[test]
fn a_blank_price_is_named() {
    let prices: &[u8] = b",a,b,c\na,,0.1,\nb,0.1,,0.1\nc,0.1,0.1,\n";
    let files = [("rtt.csv", ROUND_TRIPS), ("prices.csv", prices)];
    let said =
        remarks(pando_with(&files, "plan --rtt rtt.csv --transfer-prices prices.csv --from a"));
    assert!(said.contains("has no price from a to c; the default"), "{said}");
}

#[test]
fn a_mistake_is_answered_with_its_cause() {
    let pasted = REPLICATED.replace("data_splits =", "data_splits\u{a0}=");
    let files = [
        ("plan.toml", REPLICATED.as_bytes()),
        ("pasted.toml", pasted.as_bytes()),
        ("node.toml", b"plan = 'plan.toml'\ntls.ca = 'ca.pem'"),
    ];
    for (args, cause) in [
        ("serve --config plan.toml", "it is a plan, not a config; `pando init --plan plan.toml"),
        ("status --config plan.toml", "it is a plan, not a config"),
        ("init --plan node.toml --out new", "it is a config, not a plan"),
        ("init --plan pasted.toml --out new", "line 3, column 12 is not TOML: it has a no-break"),
        ("plan --from us-east-1", "--rtt FILE"),
    ] {
        let said = complaint(pando_with(&files, args));
        assert!(said.contains(cause) && said.lines().count() == 1, "{args}: {said}");
    }
}

#[test]
fn the_operators_commands_say_what_they_saw_and_did() {
    let mut cluster = start(REPLICATED);
    let operate = |cluster: &Cluster, args: &[&str]| cluster.admin(args).output().unwrap();
    let mut advice = String::new();
    // On a busy machine, one second may yield too few measurements to advise on.
    eventually("there is advice", || {
        let output = operate(&cluster, &["advise", "--seconds", "1"]);
        println!("{}", String::from_utf8_lossy(&output.stderr));
        advice = String::from_utf8(output.stdout).unwrap();
        output.status.success()
    });
    assert!(advice.contains("No requests reached the sites"), "{advice}");

    let measured = |class: &str| {
        let status = cluster.status();
        status["front_ends"][0][format!("measured_{class}_ms")].as_f64()
    };
    let idle = cluster.nodes[3].lines("CLIENT ORDER KEY\r\nLPOP jobs\r\nDEL jobs\r\nGET last");
    assert_eq!(idle, "+OK|$-1|:0|$-1|");
    // Once the read shows, so would the commands before it.
    eventually("the read is reported", || measured("read").is_some());
    assert_eq!(measured("write"), None);
    Keys { count: 50, bytes: 10 }.write_in_any_order(&cluster.nodes[3]);
    eventually("the writes are reported", || measured("write").is_some());

    let file = cluster.path("pando.backup");
    let backup = || remarks(operate(&cluster, &["backup", "--out", &file]));
    assert!(!backup().contains("replaced"));
    assert!(backup().contains("replaced the earlier"));

    cluster.nodes[2].kill();
    std::fs::remove_dir_all(cluster.nodes[2].data_dir()).unwrap();
    cluster.nodes[2].start().unwrap();
    eventually("the site is up", || cluster.nodes[2].http("/healthz").is_ok());
    let said = remarks(operate(&cluster, &["rebuild", "--site", "c"]));
    assert!(said.contains("rebuilding c") && !said.contains("0/0"), "{said}");
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
#[ignore = "needs qemu-user"]
fn a_processor_without_avx2_gets_a_message_and_can_still_plan() {
    let on_old_processor = |args: &str| {
        let mut qemu = Command::new("qemu-x86_64");
        qemu.args(["-cpu", "Nehalem", PANDO]).args(args.split(' ')).output().unwrap()
    };
    for args in [
        "restore --config admin.toml --in pando.backup",
        "import --config admin.toml --rdb dump.rdb",
        "backup --config admin.toml --out pando.backup",
        "serve --config site.toml",
    ] {
        let said = complaint(on_old_processor(args));
        assert!(said.contains("needs a processor with AVX2"), "{args}: {said}");
    }
    json(on_old_processor("plan --from eastus --only eastus,centralus,westus --json"));
}
