//! `COMMAND`, and the manual's page of commands, which comes from the same table.

use bytes::Bytes;
use pando::glob;

use crate::commands::args::{Error, MANY, Result, help, keyword, subcommand};
use crate::commands::spec::{Keys, Run, Spec};
use crate::commands::table::{FAMILIES, find};
use crate::resp::reply::Reply;

const HELP: &[&str] = &[
    "COUNT",
    "LIST [FILTERBY PATTERN pattern]",
    "INFO [name ...]",
    "DOCS [name ...]",
    "GETKEYS command [arg ...]",
];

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
        ("list", 0..=MANY),
        ("help", 0..=0),
        ("getkeys", 1..=MANY),
    ];
    let name = if args.len() == 1 { "info".into() } else { subcommand(args, &known)? };
    let rest = args.get(2..).unwrap_or_default();
    Ok(match name.as_str() {
        "count" => all_commands().count().into(),
        "help" => help("COMMAND", HELP),
        "list" => {
            let pattern = match rest {
                [] => b"*".to_vec(),
                [by, what, pattern] if [by, what].map(keyword) == ["filterby", "pattern"] => {
                    pattern.to_ascii_lowercase()
                }
                _ => return Err(Error::SYNTAX),
            };
            let names = all_commands().map(|(_, spec)| spec.name.as_bytes());
            names.filter(|name| glob::matches(&pattern, name)).collect()
        }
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
        _ => match find(&rest[0]).ok_or(Error::fixed("ERR Invalid command specified"))? {
            Spec { keys: Keys::None | Keys::Unnamed, .. } => {
                return Err(Error::fixed("ERR The command has no key arguments"));
            }
            spec if spec.accepts(rest) => {
                spec.keys.names(rest).into_iter().map(Reply::text).collect()
            }
            _ => return Err(Error::fixed("ERR Invalid number of arguments specified for command")),
        },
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
            spec.has_undeclared_keys || !matches!(spec.keys, Keys::None | Keys::Span { .. }),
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
    use crate::commands::table::UNSUPPORTED;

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
        page += "\n## What cannot keep its meaning\n\nEach of these gets an error that gives the reason.\n\n\
            | commands | why Pando does not have them |\n|---|---|\n";
        for (names, why) in UNSUPPORTED {
            let names =
                Vec::from_iter(names.split(' ').map(|it| format!("`{}`", it.to_uppercase())));
            page += &format!("| {} | {why} |\n", names.join(" "));
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/compatibility.md");
        if std::env::var_os("UPDATE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert_eq!(std::fs::read_to_string(path).unwrap(), page);
    }
}
