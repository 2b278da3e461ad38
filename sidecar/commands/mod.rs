//! What each Redis command does to the keys that it names, as a pure function.
//!
//! A command is a row ([`spec::Spec`]) in the file of its family, and [`table`] gathers the rows.
//! Its function sees nothing but its arguments and a [`db::Db`], because it does not run where it
//! was received, and may run more than once:
//!
//! | what | where it runs |
//! |---|---|
//! | a read of one key | in the sidecar, on the value that it has fetched |
//! | a write of one key | **at the delegate**, a site; after a conflict, at the key's leader; without a delegate, in the sidecar |
//! | anything on several keys | at a coordinator: the sidecar's own or, under contention, a site's |
//!
//! [`program`] packs commands for that trip, and runs them at its end.
//!
//! # Adding a command
//!
//! 1. Write its function, `fn(&mut Db, &[Bytes]) -> Result`, in the file of its family, such as
//!    `strings.rs`. [`args`] has parsers and Redis's errors. Check first and write last, so that a
//!    command that fails changes nothing. Take the time and random numbers from the `Db`. To change a
//!    collection, open it, change that copy, and `save` it. Any call on it may lack a page: pass
//!    that error on, and where there are many lookups, `gather` them first. Last, `notify` the
//!    events that Redis would.
//! 2. Add a row to that file's `COMMANDS`: [`spec::read`] or [`spec::write`], with its name in
//!    lower case and its arity. Add `.keys(..)` unless its only key is the first argument,
//!    `.with_undeclared_keys()` if it touches keys that this does not name, `.blind()` if it
//!    never looks at the value's data, and `.random()` if it uses random numbers. A new family also
//!    needs a line in [`table::FAMILIES`].
//! 3. Take its name out of `UNSUPPORTED` in `table.rs`, if it is there.
//! 4. Add its forms to `tests/blackbox/differential.txt`, and run `scripts/check-with-tools.sh`,
//!    which compares them with a real Redis. If Redis lacks it, write a transcript in `tests.rs` here.
//! 5. Run `UPDATE=1 cargo test compatibility_page`, which rewrites `docs/compatibility.md`.
//!
//! `MULTI`, scripts and `COMMAND` then know it. Sites run commands too, so they must be upgraded
//! before a client uses it.
//!
//! A command that acts on the connection, such as `SELECT`, has no function. Give it a
//! [`spec::session`] row in `keyless.rs`, an arm in `server/dispatch.rs` and a handler in
//! `server/handlers/`.

pub mod args;
mod bitmaps;
mod collection;
mod compare;
pub mod db;
pub mod dump;
pub mod events;
mod expiry;
mod field_expiry;
mod geo;
mod hashes;
mod hyperloglog;
pub mod keyless;
mod keys;
mod keyspace;
mod lcs;
mod lists;
pub mod loaded;
mod long_double;
mod object;
pub mod program;
pub mod put_back;
pub mod scan_cursor;
pub mod script;
mod sets;
mod sort;
mod sorted_sets;
pub mod spec;
mod stopwatch;
pub mod streams;
mod strings;
pub mod table;
#[cfg(test)]
mod tests;
