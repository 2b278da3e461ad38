//! The fields of a hash, or a set, whose values are all empty.
//!
//! A whole one keeps its entries in the order in which they were added, as a small one in Redis
//! does. A paged one is a tree in the order of a hash of the names, which is a scan's cursor.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::context::{PageContext, PageResult, gather};
use super::entry::{End, Entry, Extent};
use super::flat::Flat;
use super::tree::Tree;

/// A cursor then fits in a JavaScript number. It is part of the stored format.
const HASH_BYTES: usize = 6;

#[derive(Clone)]
pub struct Map {
    form: MapForm,
    context: PageContext,
}

#[derive(Clone)]
enum MapForm {
    Whole(Rc<Flat>),
    Tree(Tree),
}

/// A part of a scan.
pub struct Scanned {
    pub entries: Vec<Entry>,
    /// Zero after the last part.
    pub cursor: u64,
}

/// A name's key in a tree: the start of its hash, and then the name itself.
pub fn hashed(name: &[u8]) -> Bytes {
    [&xxh3_64(name).to_be_bytes()[..HASH_BYTES], name].concat().into()
}

fn unhashed(Entry { key, value }: Entry) -> Entry {
    Entry { key: key.slice(HASH_BYTES.min(key.len())..), value }
}

fn cursor_at(entry: &Entry) -> u64 {
    entry.key.iter().take(HASH_BYTES).fold(0, |cursor, byte| cursor << 8 | u64::from(*byte))
}

/// A tree of entries by their hashed names.
pub(super) fn hashed_tree(entries: &[Entry], context: &PageContext) -> Tree {
    let entry = |it: &Entry| Entry { key: hashed(&it.key), value: it.value.clone() };
    let mut entries: Vec<Entry> = entries.iter().map(entry).collect();
    entries.sort_unstable();
    Tree::of(entries, context.shape)
}

/// About `count` entries of such a tree. Those whose hashes are equal are never parted, so a name
/// that is there throughout a scan is in exactly one of its parts.
pub(super) fn scan_tree(
    tree: &Tree,
    cursor: u64,
    count: usize,
    context: &PageContext,
) -> PageResult<Scanned> {
    let length = tree.entries();
    let start = match cursor.to_be_bytes().split_at(size_of::<u64>() - HASH_BYTES) {
        ([0, 0], hash) => tree.seek(hash, context)?.position,
        _ => length,
    };
    let mut end = start.saturating_add(count).min(length);
    tree.read_ahead(end, End::Back, context);
    let mut entries = tree.range(start..end, context)?;
    let mut cursor = 0;
    while end < length && cursor == 0 {
        let next = tree.get(end, context)?;
        match entries.last().is_some_and(|last| cursor_at(last) < cursor_at(&next)) {
            true => cursor = cursor_at(&next),
            false => entries.push(next),
        }
        end += 1;
    }
    Ok(Scanned { entries: entries.into_iter().map(unhashed).collect(), cursor })
}

impl Map {
    pub(super) fn of(entries: Flat, context: PageContext) -> Self {
        Self { form: MapForm::Whole(Rc::new(entries)), context }
    }

    pub(super) fn of_tree(tree: Tree, context: PageContext) -> Self {
        Self { form: MapForm::Tree(tree), context }
    }

    pub(super) fn tree(&mut self) -> &mut Tree {
        if let MapForm::Whole(flat) = &self.form {
            self.form = MapForm::Tree(hashed_tree(flat.entries(), &self.context));
        }
        let MapForm::Tree(tree) = &mut self.form else { unreachable!("it has just become a tree") };
        tree
    }

    /// Its entries, if they are still few enough to be changed as one vector.
    fn small(&mut self) -> Option<&mut Flat> {
        match &mut self.form {
            MapForm::Whole(flat) if flat.extent().weight <= self.context.shape.whole_weight() => {
                Some(Rc::make_mut(flat))
            }
            _ => None,
        }
    }

    /// Whether its entries are in the order in which they were added.
    pub fn keeps_order(&self) -> bool {
        matches!(self.form, MapForm::Whole(_))
    }

    pub fn extent(&self) -> Extent {
        match &self.form {
            MapForm::Whole(flat) => flat.extent(),
            MapForm::Tree(tree) => {
                let Extent { entries, weight } = tree.extent();
                Extent { entries, weight: weight.saturating_sub(HASH_BYTES * entries) }
            }
        }
    }

    pub fn len(&self) -> usize {
        self.extent().entries
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, name: &[u8]) -> PageResult<Option<Bytes>> {
        match &self.form {
            MapForm::Whole(flat) => {
                Ok(flat.position(name).map(|position| flat.entries()[position].value.clone()))
            }
            MapForm::Tree(tree) => Ok(tree.seek(&hashed(name), &self.context)?.value),
        }
    }

    pub fn get_all<'a>(
        &self,
        names: impl IntoIterator<Item = &'a Bytes>,
    ) -> PageResult<Vec<Option<Bytes>>> {
        gather(names.into_iter().map(|name| self.get(name)))
    }

    /// Asks at once for the pages that it takes to change these names.
    pub fn prepare<'a>(&self, names: impl IntoIterator<Item = &'a Bytes>) -> PageResult<()> {
        if self.keeps_order() { Ok(()) } else { self.get_all(names).map(drop) }
    }

    pub fn entry_at(&self, position: usize) -> PageResult<Entry> {
        match &self.form {
            MapForm::Whole(flat) => Ok(flat.entries()[position].clone()),
            MapForm::Tree(tree) => tree.get(position, &self.context).map(unhashed),
        }
    }

    pub fn range(&self, range: Range<usize>) -> PageResult<Vec<Entry>> {
        match &self.form {
            MapForm::Whole(flat) => Ok(flat.entries()[range].to_vec()),
            MapForm::Tree(tree) => {
                Ok(tree.range(range, &self.context)?.into_iter().map(unhashed).collect())
            }
        }
    }

    pub fn entries(&self) -> PageResult<Vec<Entry>> {
        self.range(0..self.len())
    }

    /// A whole one comes in one part.
    pub fn scan(&self, cursor: u64, count: usize) -> PageResult<Scanned> {
        match &self.form {
            MapForm::Whole(flat) => Ok(Scanned { entries: flat.entries().to_vec(), cursor: 0 }),
            MapForm::Tree(tree) => scan_tree(tree, cursor, count, &self.context),
        }
    }

    pub fn insert(&mut self, name: &Bytes, value: &Bytes) -> PageResult<()> {
        if self.get(name)?.as_ref() == Some(value) {
            return Ok(());
        }
        if let Some(flat) = self.small() {
            let end = flat.entries().len();
            let replaced = flat.position(name).map_or(end..end, |position| position..position + 1);
            flat.splice(replaced, Some(Entry { key: name.clone(), value: value.clone() }));
        } else {
            let context = self.context.clone();
            self.tree().put(Entry { key: hashed(name), value: value.clone() }, &context)?;
        }
        Ok(())
    }

    /// Returns how many of the names were there.
    pub fn remove_all(&mut self, names: &[Bytes]) -> PageResult<usize> {
        self.prepare(names)?;
        let removed = gather(names.iter().map(|name| self.remove(name)))?;
        Ok(removed.into_iter().filter(|was_there| *was_there).count())
    }

    fn remove(&mut self, name: &[u8]) -> PageResult<bool> {
        if self.get(name)?.is_none() {
            return Ok(false);
        }
        if let Some(flat) = self.small() {
            flat.position(name).into_iter().for_each(|at| flat.splice(at..at + 1, None));
        } else {
            let context = self.context.clone();
            let position = self.tree().seek(&hashed(name), &context)?.position;
            self.tree().remove(position..position + 1, &context)?;
        }
        Ok(true)
    }

    /// Puts a whole one in the order of a number that each name stands for, if they all do.
    pub fn sort_by(&mut self, number: impl Fn(&[u8]) -> Option<i64>) {
        if let MapForm::Whole(flat) = &mut self.form
            && flat.entries().iter().all(|entry| number(&entry.key).is_some())
        {
            let mut entries = flat.entries().to_vec();
            entries.sort_by_cached_key(|entry| number(&entry.key));
            *flat = Rc::new(Flat::new(entries));
        }
    }
}
