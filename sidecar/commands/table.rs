//! The one table of commands, gathered from the rows of each family. It drives dispatch, `COMMAND`
//! and `docs/compatibility.md`.

use std::sync::LazyLock;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::args::{Error, Result, excerpt, keyword, subcommand};
use super::spec::Spec;
use super::{
    bitmaps, compare, dump, expiry, field_expiry, geo, hashes, hyperloglog, keyless, keys,
    keyspace, lists, object, script, sets, sort, sorted_sets, streams, strings,
};

pub const FAMILIES: &[(&str, &[&[Spec]])] = &[
    ("string", &[strings::COMMANDS]),
    ("compare-and-set", &[compare::COMMANDS]),
    ("bitmap", &[bitmaps::COMMANDS]),
    (
        "generic",
        &[
            keys::COMMANDS,
            expiry::COMMANDS,
            sort::COMMANDS,
            dump::COMMANDS,
            object::COMMANDS,
            keyspace::COMMANDS,
        ],
    ),
    ("hash", &[hashes::COMMANDS, field_expiry::COMMANDS]),
    ("list", &[lists::COMMANDS]),
    ("set", &[sets::COMMANDS]),
    ("sorted-set", &[sorted_sets::COMMANDS]),
    ("stream", &[streams::COMMANDS]),
    ("hyperloglog", &[hyperloglog::COMMANDS]),
    ("geo", &[geo::COMMANDS]),
    ("transactions", &[keyless::TRANSACTIONS]),
    ("scripting", &[script::COMMANDS]),
    ("pubsub", &[keyless::PUBSUB]),
    ("connection", &[keyless::CONNECTION]),
    ("server", &[keyless::SERVER]),
];

/// The commands of Redis that cannot keep their meaning, and why. `docs/compatibility.md` lists them.
pub const UNSUPPORTED: &[(&str, &str)] = &[
    (
        "failover psync replconf replicaof slaveof sync",
        "it replicates by its plan, and has no primary",
    ),
    (
        "asking cluster migrate restore-asking",
        "it shards by its plan, and any sidecar serves every key",
    ),
    ("module", "it loads no modules"),
    ("swapdb", "a database cannot change at one instant in all regions"),
    (
        "bgrewriteaof bgsave lastsave save",
        "every write is on disk before its reply; use `pando backup`",
    ),
    ("shutdown", "a sidecar stops on SIGTERM"),
    ("acl", "a sidecar has one user, with the password in its config"),
    (
        "debug latency lolwut pfdebug pfselftest",
        "it has none of Redis's internals; see SLOWLOG and the metrics",
    ),
];

pub fn find(name: &Bytes) -> Option<&'static Spec> {
    static BY_NAME: LazyLock<FxHashMap<&[u8], &Spec>> = LazyLock::new(|| {
        let specs = FAMILIES.iter().flat_map(|(_, parts)| parts.iter().copied().flatten());
        specs.map(|spec| (spec.name.as_bytes(), spec)).collect()
    });
    // Each request is looked up several times, so this allocates nothing.
    let mut buffer = [0; 32];
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    BY_NAME.get(&*lower).copied()
}

/// The command that a request names, if the number of arguments suits it.
pub fn lookup(args: &[Bytes]) -> Result<&'static Spec> {
    let (name, rest) = args.split_first().ok_or(Error::SYNTAX)?;
    let spec = find(name).ok_or_else(|| unknown(name, rest))?;
    if !spec.accepts(args) {
        return Err(Error::arity(spec.name));
    }
    if !spec.subcommands.is_empty() {
        subcommand(args, spec.subcommands)?;
    }
    Ok(spec)
}

fn unknown(name: &Bytes, args: &[Bytes]) -> Error {
    let known = keyword(name);
    if known == "cluster" {
        // Clients look for these words to tell a single server from a cluster.
        return keyless::NO_CLUSTER;
    }
    if let Some((_, why)) =
        UNSUPPORTED.iter().find(|(names, _)| names.split(' ').any(|it| it == known))
    {
        return Error::new(format!(
            "ERR unknown command '{known}': Pando does not support it: {why}"
        ));
    }
    let mut shown = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", excerpt(arg, room));
    }
    let name = excerpt(name, 128);
    Error::new(format!("ERR unknown command '{name}', with args beginning with: {shown}"))
}
