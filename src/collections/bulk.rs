//! Builds a paged value from entries that come in order, in memory that does not grow with it.

use super::collection::{Collection, Kind, write_trees};
use super::context::{PageContext, PageShape};
use super::entry::Entry;
use super::hash::Hash;
use super::stream::StreamHeader;
use super::tree::Tree;
use crate::protocol::command::value::Value;
use crate::protocol::ids::{Key, WallTime};
use crate::protocol::pages::page::Page;
use crate::protocol::pages::view::PageView;

const NEEDS_NO_PAGE: &str = "the end of the tree stays in memory";

/// For a value that is being made, and has no pages to fetch.
pub fn unstored_context(shape: PageShape) -> PageContext {
    PageContext { pages: PageView::default().under(&Key::new(0, <_>::default())), shape }
}

/// What each kind is built from:
///
/// | kind | entries |
/// |---|---|
/// | string | unkeyed pieces of [`PageShape::piece_bytes`], and perhaps a shorter one last |
/// | list | unkeyed elements |
/// | set | keyed by [`super::map::hashed`] names, in the order of those |
/// | hash | the same, and for [`Self::finish_hash`] then the two trees of a sorted set of its expiries |
/// | sorted set | its member entries in order, then [`Self::next_tree`], then its score entries |
/// | stream | its messages' entries, then [`Self::next_tree`], then its groups' entries |
pub struct BulkBuilder {
    kind: Kind,
    earlier_trees: Vec<Tree>,
    tree: Tree,
    context: PageContext,
    /// Of the entries since the last pages were taken.
    pub pending_weight: usize,
}

impl BulkBuilder {
    pub fn new(kind: Kind, shape: PageShape) -> Self {
        Self {
            kind,
            earlier_trees: Vec::new(),
            tree: Tree::default(),
            context: unstored_context(shape),
            pending_weight: 0,
        }
    }

    pub fn push(&mut self, entry: Entry) {
        self.pending_weight += entry.weight();
        let pushed = match self.kind {
            Kind::String | Kind::List => {
                self.tree.insert(self.tree.entries(), entry, &self.context)
            }
            _ => self.tree.put(entry, &self.context),
        };
        pushed.expect(NEEDS_NO_PAGE);
    }

    /// The pages that are complete, each after those that it links to.
    pub fn take_pages(&mut self) -> Vec<Page> {
        let mut pages = Vec::new();
        let unloaded = self.tree.unload_all_but_the_end(&self.context, &mut |it| pages.push(it));
        unloaded.expect(NEEDS_NO_PAGE);
        self.pending_weight = 0;
        pages
    }

    pub fn next_tree(&mut self) {
        self.earlier_trees.push(std::mem::take(&mut self.tree));
    }

    /// In place of [`Self::finish`].
    pub fn finish_stream(mut self, header: &StreamHeader) -> (Value, Vec<Page>) {
        self.earlier_trees.insert(0, header.tree());
        // Its buffer of the newest messages.
        self.earlier_trees.push(Tree::default());
        self.finish()
    }

    /// In place of [`Self::finish`]. The value has an expiry only if it ends with its fields.
    pub fn finish_hash(mut self, key_expiry: Option<WallTime>) -> (Value, Vec<Page>) {
        self.next_tree();
        let trees = self.earlier_trees.try_into().ok().expect("a hash is given three trees");
        let mut hash = Hash::of_new_trees(trees, self.context);
        hash.key_expiry = key_expiry;
        let mut pages = Vec::new();
        let value =
            Collection::Hash(hash).to_paged(&mut |page| pages.push(page)).expect(NEEDS_NO_PAGE);
        (value, pages)
    }

    /// The value, which never expires, and the last of its pages.
    pub fn finish(mut self) -> (Value, Vec<Page>) {
        let trees = match self.kind {
            Kind::String | Kind::List => vec![Tree::default(), self.tree, Tree::default()],
            _ => {
                self.next_tree();
                self.earlier_trees
            }
        };
        let mut pages = Vec::new();
        (write_trees(self.kind, &trees, &mut |page| pages.push(page)), pages)
    }
}
