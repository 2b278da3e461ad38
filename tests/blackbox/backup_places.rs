//! Backups through pipes, in folders and in buckets.

use std::net::TcpStream;
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use crate::cluster::free_ports;
use crate::support::*;

const SECRET_KEY: &str = "not-to-be-shown";
const SMALL: Keys = Keys { count: 100, bytes: 100 };

/// Has `copy` carry the data from one deployment into another, with a paged value among it.
fn check_copy(large: Keys, copy: impl FnOnce(&Cluster, &Cluster)) {
    let (old, new) = (start(REPLICATED), start(REPLICATED));
    let source = &old.nodes[3];
    [&SMALL, &large].iter().for_each(|keys| keys.write(source));
    let items = Vec::from_iter((0..600).map(|seed| noise(seed, 10_000)));
    run::<()>(&mut source.client(), ("RPUSH", "list", &items));
    copy(&old, &new);
    [SMALL, large].iter().for_each(|keys| keys.verify(&new.nodes[3]));
    assert!(run::<Vec<Vec<u8>>>(&mut new.nodes[3].client(), ("LRANGE", "list", 0, -1)) == items);
}

fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output
}

#[test]
fn a_backup_goes_through_a_pipe() {
    check_copy(Keys { count: 10, bytes: 500_000 }, |old, new| {
        let mut backup =
            old.admin(&["backup", "--out", "-"]).stdout(Stdio::piped()).spawn().unwrap();
        succeed(new.admin(&["restore", "--in", "-"]).stdin(backup.stdout.take().unwrap()));
        assert!(backup.wait().unwrap().success());
    });
}

#[test]
fn a_folder_keeps_the_latest_backups_and_sites_remember_the_last() {
    let mut cluster = start(REPLICATED);
    let metric = |cluster: &Cluster| cluster.nodes[0].metric("pando_last_backup_timestamp");
    assert_eq!(metric(&cluster), 0.0);
    let folder = cluster.path("backups/");
    std::fs::create_dir(&folder).unwrap();
    for (args, cause) in [
        (&["restore", "--in", &folder][..], "holds no backup"),
        (&["backup", "--out", folder.trim_end_matches('/')], "end it with /"),
        (&["backup", "--out", "-", "--keep", "2"], "--keep needs a folder"),
        (&["backup", "--out", "-", "--json"], "share standard output"),
        (&["backup", "--out", "gs://bucket/name"], "gs:// is not supported"),
        (&["backup", "--out", &format!("s3://id:{SECRET_KEY}@bucket/")], "AWS_SECRET_ACCESS_KEY"),
    ] {
        let message = complaint(cluster.admin(args).output().unwrap());
        assert!(message.contains(cause) && !message.contains(SECRET_KEY), "{message}");
    }
    for _ in 0..3 {
        cluster.nodes[3].lines("INCR count");
        cluster.operate(&["backup", "--out", &folder, "--keep", "2"]);
        // Names count in seconds.
        std::thread::sleep(Duration::from_secs(1));
    }
    assert_eq!(files_under(folder.as_ref()).len(), 2);
    cluster.nodes[3].lines("DEL count");
    cluster.operate(&["restore", "--in", &folder]);
    assert_eq!(cluster.nodes[3].lines("GET count"), "$1|3|");

    let last = metric(&cluster);
    assert!((last - pando::clock::wall_clock().0 as f64 / 1e6).abs() < 600.0);
    cluster.nodes[0].kill();
    assert_eq!(metric(&cluster.started()), last);
}

/// A SeaweedFS with the bucket `backups`.
struct Storage {
    process: Child,
    endpoint: String,
}

impl Storage {
    fn start(beside: &Cluster) -> Self {
        let first = free_ports(8);
        let mut weed = Command::new(std::env::var("WEED").expect("the path of SeaweedFS"));
        weed.args(["server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-dir=."]);
        weed.args([
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=100",
            "-s3.port.iceberg=0",
        ]);
        for (part, port) in ["s3", "master", "volume", "filer"].iter().zip((first..).step_by(2)) {
            weed.args([format!("-{part}.port={port}"), format!("-{part}.port.grpc={}", port + 1)]);
        }
        weed.env("AWS_ACCESS_KEY_ID", "pando").env("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
        let directory = beside.path("weed");
        std::fs::create_dir(&directory).unwrap();
        let process =
            weed.current_dir(directory).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let storage =
            Self { process: process.unwrap(), endpoint: format!("http://127.0.0.1:{first}") };
        eventually("it listens", || TcpStream::connect(("127.0.0.1", first)).is_ok());
        let mut create = Command::new("curl");
        create.args([
            "--fail",
            "--noproxy",
            "*",
            "-X",
            "PUT",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
        ]);
        create.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        succeed(create.args([
            "--user",
            &format!("pando:{SECRET_KEY}"),
            &format!("{}/backups", storage.endpoint),
        ]));
        storage
    }

    fn command(&self, cluster: &Cluster, args: &[&str]) -> Command {
        let mut command = cluster.admin(args);
        command.env_clear().envs([
            ("AWS_ENDPOINT", &*self.endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", "pando"),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ]);
        command
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

#[test]
#[ignore = "needs SeaweedFS; scripts/check-with-tools.sh runs it"]
fn a_backup_of_several_parts_goes_through_a_bucket() {
    check_copy(Keys { count: 60, bytes: 500_000 }, |old, new| {
        let storage = Storage::start(old);
        let backup =
            || storage.command(old, &["backup", "--out", "s3://backups/a b/", "--keep", "1"]);
        for (variable, value, cause) in [
            ("AWS_SECRET_ACCESS_KEY", &*format!("{SECRET_KEY}!"), "403"),
            ("AWS_ALLOW_HTTP", "false", "set AWS_ALLOW_HTTP=true"),
            ("AWS_ENDPOINT", "127.0.0.1:1", "AWS_ENDPOINT is no URL"),
        ] {
            let message = complaint(backup().env(variable, value).output().unwrap());
            assert!(message.contains(cause) && !message.contains(SECRET_KEY), "{message}");
        }
        succeed(&mut backup());
        std::thread::sleep(Duration::from_secs(1));
        let notes = String::from_utf8(succeed(&mut backup()).stderr).unwrap();
        let (_, deleted) = notes.split_once("deleted ").expect(&notes);
        let restore = |from| storage.command(new, &["restore", "--in", from]);
        assert!(complaint(restore(deleted.trim()).output().unwrap()).contains("not found"));
        succeed(&mut restore("s3://backups/a b/"));
    });
}
