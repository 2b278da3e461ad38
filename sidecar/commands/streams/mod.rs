//! Streams.
//!
//! | module | commands |
//! |---|---|
//! | `messages`, `trim` | adding, ranges, deleting and trimming |
//! | [`read`] | `XREAD` and `XREADGROUP`, which never wait here; `server::handlers::stream_wait` does |
//! | `groups` | `XGROUP`, and acknowledging |
//! | `pending` | listing and claiming what is unacknowledged |
//! | `info`, `progress` | `XINFO`, and how far a group has read |
//! | [`common`] | ids, replies and errors |

pub mod common;
mod groups;
mod info;
mod messages;
mod pending;
mod progress;
pub mod read;
mod trim;

use pando::collections::entry::End;

use super::spec::{self, Keys, Spec, write};

pub const COMMANDS: &[Spec] = &[
    write("xadd", -5, messages::add),
    spec::read("xlen", 2, |db, args| Ok(db.stream(&args[1])?.map_or(0, |it| it.len()).into())),
    spec::read("xrange", -4, |db, args| messages::range(db, args, End::Front)),
    spec::read("xrevrange", -4, |db, args| messages::range(db, args, End::Back)),
    write("xdel", -3, messages::delete),
    write("xdelex", -5, messages::delete_with_options),
    write("xtrim", -4, messages::trim),
    write("xsetid", -3, messages::set_id),
    spec::read("xread", -4, read::run).keys(Keys::Streams),
    write("xreadgroup", -7, read::run).keys(Keys::Streams),
    write("xgroup", -2, groups::manage).subcommands(groups::SUBCOMMANDS),
    write("xack", -4, groups::acknowledge),
    write("xackdel", -6, groups::acknowledge_and_delete),
    spec::read("xpending", -3, pending::list),
    write("xclaim", -6, pending::claim),
    write("xautoclaim", -6, pending::claim_idle),
    spec::read("xinfo", -2, info::run).subcommands(info::SUBCOMMANDS),
];
