//! `INFO`. The keyspace is the deployment's, and all else is this sidecar's.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::time::Duration;

use bytes::Bytes;
use pando::clock::wall_clock;
use pando::protocol::key_count::KeyCount;

use crate::commands::args::keyword;
use crate::commands::db::DATABASES;
use crate::resp::reply::Reply;
use crate::server::action::{Action, TaskKind};
use crate::server::clients::ClientInfo;
use crate::server::session::Session;
use crate::server::state::Server;
use crate::server::stats::CommandCounters;

/// The release whose replies the commands are checked against.
pub const REDIS_VERSION: &str = "8.2.0";
/// Clients ask for `INFO` as they connect, so it must not wait out an outage.
const COUNTING_TIMEOUT: Duration = Duration::from_secs(1);

type Section = (&'static str, fn(&Server, &mut Lines));

const SECTIONS: &[Section] = &[
    ("Server", identity),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", |_, lines| lines.add([("loading", &0), ("async_loading", &0)])),
    ("Stats", stats),
    ("Replication", |_, lines| lines.add([("role", &"master"), ("connected_slaves", &0)])),
    ("Commandstats", command_stats),
    ("Errorstats", error_stats),
    ("Cluster", |_, lines| lines.add([("cluster_enabled", &0)])),
    ("Keyspace", |_, _| {}),
];

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add<const N: usize>(&mut self, fields: [(&str, &dyn Display); N]) {
        for (name, value) in fields {
            write!(self.0, "{name}:{value}\r\n").expect("a string grows");
        }
    }
}

impl<'a> Session<'a> {
    pub fn info(&self, wanted: &[Bytes]) -> Action<'a> {
        let server: &Server = self.server;
        let wanted = Vec::from_iter(wanted.iter().map(keyword));
        let is_named = |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name));
        let is_default = wanted.is_empty() || is_named("default");
        let sections = Vec::from_iter(SECTIONS.iter().filter(|(title, _)| {
            [title, "all", "everything"].into_iter().any(is_named)
                || is_default && *title != "Commandstats"
        }));
        self.task(TaskKind::ReadsAnyKey, async move {
            let mut texts = Vec::new();
            for (title, write) in sections {
                let mut lines = Lines(format!("# {title}\r\n"));
                write(server, &mut lines);
                if *title == "Keyspace" {
                    let counts = server.node.queries.count_keys(COUNTING_TIMEOUT).await;
                    keyspace(counts.unwrap_or_default(), &mut lines);
                }
                texts.push(lines.0);
            }
            Ok(Reply::Verbatim(texts.join("\r\n")))
        })
    }
}

fn identity(server: &Server, lines: &mut Lines) {
    let uptime = server.started.elapsed().as_secs();
    lines.add([
        ("redis_version", &REDIS_VERSION),
        ("redis_mode", &"standalone"),
        ("pando_version", &env!("CARGO_PKG_VERSION")),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("tcp_port", &server.config.listen.port()),
        ("server_time_usec", &wall_clock().0),
        ("uptime_in_seconds", &uptime),
        ("uptime_in_days", &(uptime / 86_400)),
    ]);
}

fn clients(server: &Server, lines: &mut Lines) {
    let all = server.clients.all();
    let count = |test: fn(&ClientInfo) -> bool| all.iter().filter(|it| test(&it.info())).count();
    lines.add([
        ("connected_clients", &all.len()),
        ("maxclients", &server.config.max_clients),
        ("blocked_clients", &count(|info| info.wait.is_some())),
        ("tracking_clients", &server.tracking.client_count()),
        ("pubsub_clients", &count(ClientInfo::is_subscriber)),
        ("watching_clients", &count(|info| info.watches > 0)),
    ]);
}

/// As Redis spells a size.
fn for_humans(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let unit = ["B", "K", "M", "G", "T"][power as usize];
    format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
}

fn memory(server: &Server, lines: &mut Lines) {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let figures =
        [("used_memory", "VmRSS:"), ("used_memory_rss", "VmRSS:"), ("used_memory_peak", "VmHWM:")];
    for (name, label) in figures {
        let text = status.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        if let Some(bytes) = text.and_then(|kib| kib.parse::<u64>().ok()).map(|kib| kib << 10) {
            lines.add([(name, &bytes), (&format!("{name}_human"), &for_humans(bytes))]);
        }
    }
    lines.add([
        ("mem_clients_normal", &server.memory.buffered()),
        ("pando_memory_bytes", &server.config.memory_bytes),
        ("number_of_cached_scripts", &server.scripts.len()),
        ("maxmemory", &0),
        ("maxmemory_human", &"0B"),
        ("maxmemory_policy", &"noeviction"),
    ]);
}

fn stats(server: &Server, lines: &mut Lines) {
    let tracked = [server.tracking.key_count(), server.tracking.prefix_count()];
    let mut counters = server.stats.lock();
    let rate = counters.commands_per_second();
    lines.add([
        ("total_connections_received", &counters.connections),
        ("total_commands_processed", &counters.commands),
        ("instantaneous_ops_per_sec", &rate),
        ("total_net_input_bytes", &counters.input_bytes),
        ("total_net_output_bytes", &counters.output_bytes),
        ("rejected_connections", &counters.rejected_connections),
        ("evicted_keys", &0),
        ("keyspace_hits", &counters.hits),
        ("keyspace_misses", &counters.misses),
        ("tracking_total_keys", &tracked[0]),
        ("tracking_total_prefixes", &tracked[1]),
        ("total_error_replies", &counters.errors),
    ]);
}

fn command_stats(server: &Server, lines: &mut Lines) {
    for (name, counters) in &server.stats.lock().by_command {
        let CommandCounters { calls, failed_calls, time } = counters;
        let micros = time.as_micros();
        let mean = micros as f64 / *calls as f64;
        let figures = format!(
            "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls=0,failed_calls={failed_calls}"
        );
        lines.add([(&format!("cmdstat_{name}"), &figures)]);
    }
}

fn error_stats(server: &Server, lines: &mut Lines) {
    for (code, count) in &server.stats.lock().by_error {
        lines.add([(&format!("errorstat_{code}"), &format!("count={count}"))]);
    }
}

fn keyspace(counts: BTreeMap<u16, KeyCount>, lines: &mut Lines) {
    let now = i128::from(wall_clock().0);
    for (database, KeyCount { keys, expiring, total_expiry }) in counts.range(..DATABASES) {
        let mean_expiry = total_expiry.checked_div((*expiring).into()).unwrap_or(0);
        let mean_ttl_ms = (mean_expiry - now).max(0) / 1000;
        let figures = format!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms}");
        lines.add([(&format!("db{database}"), &figures)]);
    }
}
