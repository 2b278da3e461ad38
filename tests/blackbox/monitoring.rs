//! What an operator sees, and what an orchestrator does: the first start and new certificates.

use std::fs;

use pando::storage::directory::FIRST_START;
use redis::Value;

use crate::support::*;

#[test]
fn the_metrics_and_the_slow_log_say_which_commands_missed_the_slo_and_why() {
    let mut cluster = start_with_delay(CODED);
    let sidecar = &mut cluster.nodes[6];
    sidecar.kill();
    // No write can cross the emulated WAN in 7 ms, and no read takes a minute.
    sidecar.set("PANDO_SIDECAR_WRITE_SLO_MS", "7");
    sidecar.set("PANDO_SIDECAR_READ_SLO_MS", "60000");
    let mut cluster = cluster.started();
    let (sidecar, mut client) = (&cluster.nodes[6], cluster.nodes[6].client());
    run::<()>(&mut client, ("CLIENT", "SETNAME", "shop"));
    run::<()>(&mut client, ("SET", "cart", "secret"));
    run::<()>(&mut client, ("GET", "cart"));

    let metric = |name: &str, rest: &str| {
        sidecar.metric(&format!("pando_{name}{{region=\"canadaeast\",{rest}"))
    };
    for (class, good) in [("class=\"read\"", 1.0), ("class=\"write\"", 0.0)] {
        assert_eq!(
            [metric("slo_commands_total", class), metric("slo_good_commands_total", class)],
            [1.0, good]
        );
    }
    assert_eq!(metric("command_duration_seconds_bucket", r#"class="write",le="0.007""#), 0.0);
    eventually("a write is predicted to take longer than a read", || {
        metric("predicted_latency_seconds", "class=\"write\"")
            > metric("predicted_latency_seconds", "class=\"read\"")
    });

    let entries: Vec<(u64, u64, u64, Vec<String>, String, String)> =
        run(&mut client, ("SLOWLOG", "GET"));
    let [(0, _, 7000.., args, _, name)] = &entries[..] else { panic!("{entries:?}") };
    assert!(name == "shop" && args[..2] == ["set", "cart"], "{entries:?}");
    assert!(args.iter().any(|it| it.starts_with("write=")) && !args.concat().contains("secret"));
    assert_eq!(run::<Value>(&mut client, ("SLOWLOG", "RESET")), Value::Okay);
    assert_eq!(run::<u64>(&mut client, ("SLOWLOG", "LEN")), 0);

    assert_eq!(sidecar.metric("pando_spare_sites"), 1.0);
    cluster.nodes[0].kill();
    for node in [1, 6] {
        eventually("no site is to spare", || {
            cluster.nodes[node].metric("pando_spare_sites") == 0.0
        });
    }
}

#[test]
fn start_lets_a_new_deployment_vote_and_never_a_site_that_lost_its_disk() {
    let mut cluster = init(REPLICATED);
    cluster.nodes[..3]
        .iter()
        .for_each(|site| fs::remove_file(site.data_dir().join(FIRST_START)).unwrap());
    cluster.nodes[..2].iter_mut().for_each(|site| site.start().unwrap());
    assert!(
        complaint(cluster.admin(&["start", "--wait", "0"]).output().unwrap())
            .contains("cannot reach c")
    );
    cluster.start_newcomers().unwrap();
    assert_eq!(cluster.nodes[0].metric("pando_site_voting"), 0.0);
    assert!(cluster.admin(&["start"]).output().unwrap().status.success());
    let mut cluster = cluster.started();
    run::<()>(&mut cluster.nodes[3].client(), ("SET", "k", "v"));

    cluster.nodes[1].kill();
    fs::remove_dir_all(cluster.nodes[1].data_dir()).unwrap();
    cluster.start_newcomers().unwrap();
    let said = cluster.admin(&["start"]).output().unwrap().stdout;
    assert!(String::from_utf8(said).unwrap().ends_with("`pando rebuild` for: b\n"));
    assert_eq!(cluster.status()["sites"][1]["health"], "empty");
}

#[test]
fn the_ca_is_rotated_without_a_restart() {
    let (mut cluster, fresh) = (start(REPLICATED), init(REPLICATED));
    let read = |from: &Cluster, name: &str| fs::read_to_string(from.path(name)).unwrap();
    let reloads =
        |node: &Node| fs::read_to_string(node.log_path()).unwrap().matches("reloaded").count();
    let all_reload = |times| {
        eventually("the files are read", || cluster.nodes.iter().all(|it| reloads(it) >= times))
    };
    let ca = "common/ca.pem";
    let old_ca = read(&cluster, ca);
    let old_operator =
        ["admin.pem", "admin.key"].map(|name| read(&cluster, &format!("keys/{name}")));

    fs::write(cluster.path(ca), "half a file").unwrap();
    eventually("the bad file is reported", || {
        read(&cluster, "site-a.log").contains("keeping the old")
    });
    let both = read(&fresh, ca) + &old_ca;
    fs::write(cluster.path(ca), &both).unwrap();
    all_reload(1);
    for file in files_under(fresh.path("keys").as_ref()) {
        fs::copy(&file, cluster.directory.path().join("keys").join(file.file_name().unwrap()))
            .unwrap();
    }
    all_reload(2);
    fs::write(cluster.path(ca), read(&fresh, ca)).unwrap();
    all_reload(3);
    cluster.wait_for_links();
    eventually("a write succeeds", || {
        redis::cmd("INCR").arg("k").exec(&mut cluster.nodes[3].client()).is_ok()
    });
    assert_eq!(cluster.status()["sites"][0]["health"], "up");
    cluster.prepare(&REPLICATED.replace(r#""c""#, r#""d""#));

    fs::write(cluster.path("both.pem"), both).unwrap();
    for (name, text) in ["admin.pem", "admin.key"].into_iter().zip(old_operator) {
        fs::write(cluster.path(&format!("keys/{name}")), text).unwrap();
    }
    let status = cluster.admin(&["status"]).env("PANDO_TLS_CA", "both.pem").output().unwrap();
    assert!(String::from_utf8(status.stdout).unwrap().contains("UnknownIssuer"));
}
