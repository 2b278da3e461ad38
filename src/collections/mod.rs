//! Lists, sets, hashes, sorted sets, streams and strings, in the forms in which commands work on them.
//!
//! A small value is stored *whole*, as one body. A larger one is *paged*: it is one or more
//! copy-on-write B-trees, whose top nodes are in the body and whose other nodes are pages. A node is
//! fetched and decoded when it is first needed, so a command costs the logarithm of the value's
//! size, plus what it touches.
//!
//! | module | job |
//! |---|---|
//! | [`collection`] | opens a stored value, and chooses the form in which it is stored again |
//! | [`list`], [`map`], [`hash`], [`sorted_set`], [`rope`] | each kind, on top of trees |
//! | [`stream`], [`stream_groups`] | a stream, which is always paged, and its consumer groups |
//! | [`tree`], `node`, `encoding` | a tree whose entries are found by key or by position |
//! | `row` | several trees that are counted as one sequence |
//! | `flat` | the entries of a whole set, hash or sorted set |
//! | [`bulk`] | builds a paged value of any size in bounded memory |
//! | [`entry`], [`context`] | what they all share |
//!
//! All of these types are cheap to clone, and a change to a clone leaves the original as it was. A
//! call that has failed may leave its value half changed, so callers work on a clone.

pub mod bulk;
pub mod collection;
pub mod context;
mod encoding;
pub mod entry;
mod flat;
pub mod hash;
pub mod list;
pub mod map;
mod node;
pub mod rope;
mod row;
pub mod sorted_set;
pub mod stream;
pub mod stream_groups;
#[cfg(test)]
mod tests;
pub mod tree;
