//! A hash, whose fields may each have an expiry time.
//!
//! Any number of fields can expire at once, which may be more than one write could remove. So a
//! hash notes the time through which its fields have expired, hides those, and removes a bounded
//! number whenever it is changed.

use bytes::Bytes;

use super::context::{PageContext, PageResult, gather};
use super::encoding::{decode_whole, encode_whole};
use super::entry::{Entry, Extent};
use super::flat::Flat;
use super::map::{Map, Scanned};
use super::sorted_set::{ScoredMember, SortedSet};
use super::tree::Tree;
use crate::protocol::ids::WallTime;
use crate::protocol::pages::view::PageError;

/// The most expired fields that one change removes.
const REMOVALS_PER_CHANGE: usize = 256;

#[derive(Clone)]
pub struct Hash {
    fields: Map,
    /// The fields that have an expiry, scored by it in milliseconds.
    expiries: SortedSet,
    expired_through_ms: i64,
    /// The key's own expiry. It is stored here while the header has the last field's instead.
    pub key_expiry: Option<WallTime>,
    context: PageContext,
}

impl Hash {
    pub(super) fn of(fields: Map, context: PageContext) -> Self {
        let expiries = SortedSet::of(Flat::default(), context.clone());
        Self { fields, expiries, expired_through_ms: 0, key_expiry: None, context }
    }

    fn with_expiries(self, expiries: SortedSet, times: &[u8]) -> PageResult<Self> {
        let (expired_through_ms, key_expiry) =
            postcard::from_bytes(times).map_err(|_| PageError::Unreadable)?;
        Ok(Self { expiries, expired_through_ms, key_expiry, ..self })
    }

    fn times(&self) -> Bytes {
        let times = (self.expired_through_ms, self.key_expiry);
        postcard::to_stdvec(&times).expect("numbers always serialise").into()
    }

    /// From what [`Self::to_whole`] gave for a hash that has expiries.
    pub(super) fn of_whole(data: &Bytes, context: PageContext) -> PageResult<Self> {
        let strings = |data| decode_whole(data).ok_or(PageError::Unreadable);
        let parts = Vec::from_iter(strings(data)?);
        let [fields, expiries, times] = &parts[..] else { return Err(PageError::Unreadable) };
        let fields = Map::of(Flat::of_strings(strings(fields)?, true), context.clone());
        let expiries = SortedSet::of(Flat::of_strings(strings(expiries)?, true), context.clone());
        Self::of(fields, context).with_expiries(expiries, times)
    }

    pub(super) fn to_whole(&self) -> PageResult<Bytes> {
        let encode = |entries: Vec<Entry>| {
            encode_whole(entries.into_iter().flat_map(|it| [it.key, it.value]))
        };
        let fields = encode(self.fields.entries()?);
        if !self.has_expiries() {
            return Ok(fields);
        }
        let expiries = self.expiries.range(0..self.expiries.len())?;
        let expiries = encode(expiries.iter().map(ScoredMember::to_entry).collect());
        Ok(encode_whole([fields, expiries, self.times()]))
    }

    /// From what [`Self::trees`] gave for a hash that has expiries.
    pub(super) fn of_trees(trees: [Tree; 4], context: PageContext) -> PageResult<Self> {
        let [fields, by_field, by_time, times] = trees;
        if times.entries() != 1 {
            return Err(PageError::Unreadable);
        }
        let times = times.get(0, &context)?.value;
        let expiries = SortedSet::of_trees([by_field, by_time], context.clone());
        Self::of(Map::of_tree(fields, context.clone()), context).with_expiries(expiries, &times)
    }

    /// From the trees of its fields, and of their expiries by field and by time.
    pub(super) fn of_new_trees(
        [fields, by_field, by_time]: [Tree; 3],
        context: PageContext,
    ) -> Self {
        let expiries = SortedSet::of_trees([by_field, by_time], context.clone());
        Self { expiries, ..Self::of(Map::of_tree(fields, context.clone()), context) }
    }

    pub(super) fn trees(&mut self) -> Vec<Tree> {
        let mut trees = vec![self.fields.tree().clone()];
        if self.has_expiries() {
            trees.extend(self.expiries.trees());
            trees.push(Tree::of(vec![Entry::unkeyed(self.times())], self.context.shape));
        }
        trees
    }

    pub fn has_expiries(&self) -> bool {
        !self.expiries.is_empty()
    }

    /// When the last field expires, if all do and the key does not expire first.
    pub(super) fn end(&self) -> PageResult<Option<WallTime>> {
        if !self.has_expiries() || self.expiries.len() < self.fields.len() {
            return Ok(None);
        }
        let end = WallTime(self.expiries.at(self.expiries.len() - 1)?.score as u64 * 1000);
        Ok(Some(end).filter(|end| self.key_expiry.is_none_or(|own| *end < own)))
    }

    /// That of all the stored fields, with those that are hidden.
    pub fn extent(&self) -> Extent {
        self.fields.extent()
    }

    fn count_expired_by(&self, time_ms: i64) -> PageResult<usize> {
        self.expiries.rank_of_score(time_ms as f64, true)
    }

    fn count_hidden(&self) -> PageResult<usize> {
        self.count_expired_by(self.expired_through_ms)
    }

    pub fn len(&self) -> PageResult<usize> {
        Ok(self.fields.len().saturating_sub(self.count_hidden()?))
    }

    pub fn is_empty(&self) -> PageResult<bool> {
        Ok(self.len()? == 0)
    }

    /// Hides the fields whose time has come. Returns whether there were any.
    pub fn expire(&mut self, now_ms: i64) -> PageResult<bool> {
        let is_any_due = self.count_expired_by(now_ms)? > self.count_hidden()?;
        if is_any_due {
            self.expired_through_ms = now_ms;
        }
        Ok(is_any_due)
    }

    /// Removes some of the hidden fields, and all of them if no other is left.
    pub fn tidy(&mut self) -> PageResult<()> {
        let hidden = self.count_hidden()?;
        if hidden == 0 {
            return Ok(());
        }
        if hidden == self.fields.len() {
            *self = Self::of(Map::of(Flat::default(), self.context.clone()), self.context.clone());
            return Ok(());
        }
        let removed = self.expiries.remove_range(0..hidden.min(REMOVALS_PER_CHANGE))?;
        self.fields.remove_all(&Vec::from_iter(removed.into_iter().map(|it| it.member))).map(drop)
    }

    fn stored_expiry(&self, name: &[u8]) -> PageResult<Option<i64>> {
        Ok(self.expiries.score(name)?.map(|time| time as i64))
    }

    fn is_hidden(&self, name: &[u8]) -> PageResult<bool> {
        Ok(self.stored_expiry(name)?.is_some_and(|time| time <= self.expired_through_ms))
    }

    pub fn get(&self, name: &[u8]) -> PageResult<Option<Bytes>> {
        // Both are asked before either fails, so that their pages are fetched together.
        let value = self.fields.get(name);
        if self.is_hidden(name)? { Ok(None) } else { value }
    }

    pub fn get_all(&self, names: &[Bytes]) -> PageResult<Vec<Option<Bytes>>> {
        gather(names.iter().map(|name| self.get(name)))
    }

    /// In milliseconds. `None` if the field is missing or has no expiry.
    pub fn expiry(&self, name: &[u8]) -> PageResult<Option<i64>> {
        Ok(self.stored_expiry(name)?.filter(|time| *time > self.expired_through_ms))
    }

    /// The earliest of those that are still to come, in milliseconds.
    pub fn next_expiry(&self) -> PageResult<Option<i64>> {
        let next = Some(self.count_hidden()?).filter(|rank| *rank < self.expiries.len());
        next.map(|rank| Ok(self.expiries.at(rank)?.score as i64)).transpose()
    }

    /// Whether a field that got this expiry time would be hidden at once.
    pub fn has_passed(&self, time_ms: i64) -> bool {
        time_ms <= self.expired_through_ms
    }

    fn without_hidden(&self, mut entries: Vec<Entry>) -> PageResult<Vec<Entry>> {
        if self.count_hidden()? > 0 {
            let mut hidden = gather(entries.iter().map(|it| self.is_hidden(&it.key)))?.into_iter();
            entries.retain(|_| hidden.next() == Some(false));
        }
        Ok(entries)
    }

    pub fn entries(&self) -> PageResult<Vec<Entry>> {
        self.without_hidden(self.fields.entries()?)
    }

    pub fn scan(&self, cursor: u64, count: usize) -> PageResult<Scanned> {
        let Scanned { entries, cursor } = self.fields.scan(cursor, count)?;
        Ok(Scanned { entries: self.without_hidden(entries)?, cursor })
    }

    /// The fields that have not expired. While some are hidden, this reads them all.
    pub fn live_fields(&self) -> PageResult<Map> {
        Ok(match self.count_hidden()? {
            0 => self.fields.clone(),
            _ => Map::of(Flat::new(self.entries()?), self.context.clone()),
        })
    }

    /// Asks at once for the pages that it takes to change these fields, and to give them that expiry.
    pub fn prepare<'a>(
        &self,
        names: impl Iterator<Item = &'a Bytes> + Clone,
        expiry_ms: Option<i64>,
    ) -> PageResult<()> {
        let times = names.clone().map(|name| (name, expiry_ms.map(|time| time as f64)));
        self.fields.prepare(names).and(self.expiries.prepare(times))
    }

    /// Returns whether the field is new. One that is not keeps its expiry.
    pub fn insert(&mut self, name: &Bytes, value: &Bytes) -> PageResult<bool> {
        let is_new = self.get(name)?.is_none();
        if is_new {
            self.expiries.remove(name)?;
        }
        self.fields.insert(name, value).map(|()| is_new)
    }

    /// The field must be there.
    pub fn set_expiry(&mut self, name: &Bytes, expiry_ms: Option<i64>) -> PageResult<()> {
        match expiry_ms {
            Some(ms) => {
                self.expiries.insert(ScoredMember { member: name.clone(), score: ms as f64 })
            }
            None => self.expiries.remove(name).map(drop),
        }
    }

    /// Returns the value that the field had.
    pub fn remove(&mut self, name: &Bytes) -> PageResult<Option<Bytes>> {
        let value = self.get(name)?;
        if value.is_some() {
            self.expiries.remove(name)?;
            self.fields.remove_all(std::slice::from_ref(name))?;
        }
        Ok(value)
    }
}
