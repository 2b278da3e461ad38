//! `INFO`, `CONFIG` and `COMMAND`, with the fields that client libraries read.

use bytes::Bytes;
use pando::glob;

use crate::commands::args::{Error, MANY, Result, keyword, subcommand};
use crate::commands::db::DATABASES;
use crate::commands::spec::{Keys, Run, Spec};
use crate::commands::table::{FAMILIES, find, lookup};
use crate::resp::reply::Reply;
use crate::server::slowlog;
use crate::server::state::Server;

/// The release whose replies the commands are checked against.
pub const REDIS_VERSION: &str = "8.2.0";

pub fn info(server: &Server, wanted: &[Bytes]) -> Reply {
    let sections = [
        (
            "Server",
            format!(
                "redis_version:{REDIS_VERSION} redis_mode:standalone pando_version:{} process_id:{} tcp_port:{} uptime_in_seconds:{}",
                env!("CARGO_PKG_VERSION"),
                std::process::id(),
                server.config.listen.port(),
                server.started.elapsed().as_secs(),
            ),
        ),
        (
            "Clients",
            format!(
                "connected_clients:{} maxclients:{}",
                server.clients.lock().len(),
                server.config.max_clients
            ),
        ),
        ("Memory", "maxmemory:0 maxmemory_policy:noeviction".into()),
        ("Persistence", "loading:0".into()),
        ("Replication", "role:master connected_slaves:0".into()),
        ("Cluster", "cluster_enabled:0".into()),
    ];
    let is_wanted = |title: &str| {
        wanted.is_empty()
            || wanted
                .iter()
                .map(keyword)
                .any(|it| ["all", "default", "everything", &title.to_lowercase()].contains(&&*it))
    };
    let sections = sections.iter().filter(|(title, _)| is_wanted(title));
    let sections =
        sections.map(|(title, fields)| format!("# {title}\r\n{}\r\n", fields.replace(' ', "\r\n")));
    Reply::Verbatim(sections.collect::<Vec<_>>().join("\r\n"))
}

pub fn config(server: &Server, args: &[Bytes]) -> Result {
    if keyword(&args[1]) == "set" {
        return Err(Error::fixed(
            "ERR CONFIG SET is not supported; edit the sidecar's config file",
        ));
    }
    subcommand(args, &[("get", 1..=MANY)])?;
    let settings = [
        ("appendfsync", "always".to_owned()),
        ("appendonly", "yes".into()),
        ("databases", DATABASES.to_string()),
        ("maxclients", server.config.max_clients.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", server.config.max_value_bytes.to_string()),
        ("save", String::new()),
        ("slowlog-max-len", slowlog::MAX_ENTRIES.to_string()),
        ("timeout", "0".into()),
    ];
    let is_wanted = |name: &str| {
        args[2..].iter().any(|it| glob::matches(&it.to_ascii_lowercase(), name.as_bytes()))
    };
    Ok(Reply::map(
        settings
            .iter()
            .filter(|(name, _)| is_wanted(name))
            .map(|(name, value)| (*name, Reply::text(value))),
    ))
}

fn all_commands() -> impl Iterator<Item = (&'static str, &'static Spec)> {
    FAMILIES
        .iter()
        .flat_map(|(family, parts)| parts.iter().copied().flatten().map(|spec| (*family, spec)))
}

pub fn command(args: &[Bytes]) -> Result {
    let known = [
        ("count", 0..=0),
        ("info", 0..=MANY),
        ("docs", 0..=MANY),
        ("list", 0..=0),
        ("getkeys", 1..=MANY),
    ];
    let name = if args.len() == 1 { "info".into() } else { subcommand(args, &known)? };
    let rest = args.get(2..).unwrap_or_default();
    Ok(match name.as_str() {
        "count" => all_commands().count().into(),
        "list" => all_commands().map(|(_, spec)| Reply::text(spec.name)).collect(),
        "info" if rest.is_empty() => all_commands().map(|(_, spec)| describe(spec)).collect(),
        "info" => rest.iter().map(|name| find(name).map_or(Reply::Nil, describe)).collect(),
        "docs" => {
            let wanted: Vec<String> = rest.iter().map(keyword).collect();
            let commands = all_commands()
                .filter(|(_, spec)| wanted.is_empty() || wanted.iter().any(|it| it == spec.name));
            Reply::map(commands.map(|(family, spec)| {
                (
                    spec.name,
                    Reply::map([
                        ("summary", Reply::text(summary(spec))),
                        ("group", Reply::text(family)),
                    ]),
                )
            }))
        }
        _ => lookup(rest)?.keys.names(rest).into_iter().map(Reply::text).collect(),
    })
}

fn summary(spec: &Spec) -> &'static str {
    match (spec.run, spec.keys) {
        (Run::Session, _) => "not in transactions or scripts",
        (_, Keys::None) => "no key",
        (_, Keys::Unnamed) => "walks all keys",
        (_, Keys::Span { first, last, .. })
            if first as isize == last && !spec.has_undeclared_keys =>
        {
            if spec.writes {
                "writes one key"
            } else {
                "reads one key"
            }
        }
        _ => {
            if spec.writes {
                "writes keys atomically"
            } else {
                "reads a snapshot"
            }
        }
    }
}

fn describe(spec: &Spec) -> Reply {
    let (first, last, step) = match spec.keys {
        Keys::Span { first, last, step } => (first as i64, last as i64, step as i64),
        Keys::Counted { and_first: true, .. } | Keys::FirstAndStored { .. } => (1, 1, 1),
        _ => (0, 0, 0),
    };
    let flags = [
        ("write", spec.writes),
        ("readonly", !spec.writes && !matches!(spec.keys, Keys::None)),
        ("noscript", !matches!(spec.run, Run::Data(_))),
        ("blocking", spec.timeout_at.is_some() || matches!(spec.keys, Keys::Streams)),
        (
            "movablekeys",
            spec.has_undeclared_keys
                || matches!(
                    spec.keys,
                    Keys::Counted { .. } | Keys::Streams | Keys::FirstAndStored { .. }
                ),
        ),
    ];
    let flags =
        flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| Reply::Status(flag.into()));
    let head =
        [Reply::text(spec.name), Reply::Integer(spec.arity.into()), Reply::Set(flags.collect())];
    head.into_iter()
        .chain([first, last, step].map(Reply::Integer))
        .chain(vec![Reply::Set(Vec::new()); 4])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_compatibility_page_matches_the_table() {
        let mut page = "# Compatibility\n\n\
            Generated from the command table by `UPDATE=1 cargo test compatibility_page`. Any other \
            command gets an error.\n[Commands](commands.md) says where the behaviour differs from \
            Redis.\n\n| family | kind | commands |\n|---|---|---|\n"
            .to_owned();
        let mut rows = indexmap::IndexMap::<_, Vec<_>>::new();
        for (family, spec) in all_commands() {
            rows.entry((family, summary(spec)))
                .or_default()
                .push(format!("`{}`", spec.name.to_uppercase()));
        }
        for ((family, kind), mut names) in rows {
            names.sort();
            page += &format!("| {family} | {kind} | {} |\n", names.join(" "));
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/compatibility.md");
        if std::env::var_os("UPDATE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert_eq!(std::fs::read_to_string(path).unwrap(), page);
    }
}
