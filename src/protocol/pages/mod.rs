//! Large values, as trees of immutable pages.
//!
//! A paged value's body is only its [`root`], which links to pages, and these to further pages. A
//! change writes the few pages that it alters, in the same proposal as the new root. The protocol
//! follows links and never reads a page's payload, which is [`crate::collections`]'s business.
//!
//! | module | job |
//! |---|---|
//! | [`page`], [`split`], [`root`], [`links`] | what is stored, and which pages a value needs |
//! | [`view`], [`cache`] | the pages that a command sees while it runs |
//! | `fetch` | getting pages from the nearest sites |
//! | [`attachment`], [`steps`] | the pages that travel with a step, and the steps that move pages |
//! | [`walk`], [`staging`], `overlap` | copying a whole tree to a file, another key or another group |
//!
//! A site's side is in `site::page_store`, `site::page_repair` and `site::collector`.
//!
//! Invariant: every page that a chosen version can reach was on the disks of a Phase 2 quorum when
//! some version up to that one was chosen, and all versions since then reach it too. Not in the
//! paper, whose values are written whole.

pub mod attachment;
pub mod cache;
pub(crate) mod fetch;
pub mod links;
pub(crate) mod overlap;
pub mod page;
pub mod root;
pub mod split;
pub mod staging;
pub mod steps;
pub mod view;
pub mod walk;
