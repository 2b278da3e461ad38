//! Builds a paged value from entries that come in order, in memory that does not grow with it.

use super::collection::{Kind, write_trees};
use super::context::{PageContext, PageShape};
use super::entry::Entry;
use super::tree::Tree;
use crate::protocol::command::value::Value;
use crate::protocol::ids::Key;
use crate::protocol::pages::page::Page;
use crate::protocol::pages::view::PageView;

const NEEDS_NO_PAGE: &str = "the end of the tree stays in memory";

/// What each kind but a stream is built from:
///
/// | kind | entries |
/// |---|---|
/// | string | unkeyed pieces of [`PageShape::piece_bytes`], and perhaps a shorter one last |
/// | list | unkeyed elements |
/// | set, hash | keyed by [`super::map::hashed`] names, in the order of those |
/// | sorted set | its member entries in order, then [`Self::next_tree`], then its score entries |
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
        let pages = PageView::default().under(&Key::new(0, <_>::default()));
        Self {
            kind,
            earlier_trees: Vec::new(),
            tree: Tree::default(),
            context: PageContext { pages, shape },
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
