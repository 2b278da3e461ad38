//! A sorted set. A whole one is its members in order, each with the eight bytes of its score. A
//! paged one is two trees: the scores by hashed member, and the members by score.

use std::cmp::Ordering;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::context::{PageContext, PageResult, gather};
use super::entry::{End, Entry, Extent};
use super::flat::Flat;
use super::map::{Scanned, hashed, hashed_tree, scan_tree};
use super::tree::Tree;

const SCORE_BYTES: usize = 8;
const SIGN_BIT: u64 = 1 << 63;

#[derive(Clone, Debug, PartialEq)]
pub struct ScoredMember {
    pub member: Bytes,
    /// Never NaN.
    pub score: f64,
}

#[derive(Clone)]
pub struct SortedSet {
    form: SortedSetForm,
    context: PageContext,
}

#[derive(Clone)]
enum SortedSetForm {
    Whole(Rc<Flat>),
    Trees(SortedTrees),
}

#[derive(Clone)]
struct SortedTrees {
    by_member: Tree,
    by_score: Tree,
}

/// Sorts as the scores do. Adding zero turns a negative zero into zero, as Redis does in a small set.
fn sortable(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits & SIGN_BIT == 0 { bits | SIGN_BIT } else { !bits }
}

fn score_key(sortable: u64, member: &[u8]) -> Bytes {
    [&sortable.to_be_bytes(), member].concat().into()
}

fn read_score(value: &[u8]) -> f64 {
    value.try_into().map_or(0.0, f64::from_le_bytes)
}

impl ScoredMember {
    /// From an entry of a whole set, or of a scan.
    pub fn of(Entry { key, value }: Entry) -> Self {
        Self { member: key, score: read_score(&value) }
    }

    fn of_score_entry(Entry { key, .. }: &Entry) -> Self {
        let sortable = key.first_chunk().map_or(SIGN_BIT, |bytes| u64::from_be_bytes(*bytes));
        let bits = if sortable & SIGN_BIT == 0 { !sortable } else { sortable & !SIGN_BIT };
        Self { member: key.slice(SCORE_BYTES.min(key.len())..), score: f64::from_bits(bits) }
    }

    /// As an entry of a whole set.
    pub fn to_entry(&self) -> Entry {
        let value = Bytes::copy_from_slice(&(self.score + 0.0).to_le_bytes());
        Entry { key: self.member.clone(), value }
    }

    /// For the tree by member.
    pub fn member_entry(&self) -> Entry {
        Entry { key: hashed(&self.member), ..self.to_entry() }
    }

    /// For the tree by score.
    pub fn score_entry(&self) -> Entry {
        Entry { key: score_key(sortable(self.score), &self.member), value: Bytes::new() }
    }

    pub fn order(&self, other: &Self) -> Ordering {
        (sortable(self.score), &self.member).cmp(&(sortable(other.score), &other.member))
    }
}

impl SortedTrees {
    fn position_of(&self, entry: &ScoredMember, context: &PageContext) -> PageResult<usize> {
        Ok(self.by_score.seek(&entry.score_entry().key, context)?.position)
    }

    fn forget_member(&mut self, member: &[u8], context: &PageContext) -> PageResult<()> {
        let position = self.by_member.seek(&hashed(member), context)?.position;
        self.by_member.remove(position..position + 1, context)
    }
}

impl SortedSet {
    pub(super) fn of(entries: Flat, context: PageContext) -> Self {
        Self { form: SortedSetForm::Whole(Rc::new(entries)), context }
    }

    pub(super) fn of_trees([by_member, by_score]: [Tree; 2], context: PageContext) -> Self {
        Self { form: SortedSetForm::Trees(SortedTrees { by_member, by_score }), context }
    }

    fn sorted_trees(&mut self) -> (&mut SortedTrees, &PageContext) {
        if let SortedSetForm::Whole(flat) = &self.form {
            let by_score =
                flat.entries().iter().map(|it| ScoredMember::of(it.clone()).score_entry());
            self.form = SortedSetForm::Trees(SortedTrees {
                by_member: hashed_tree(flat.entries(), &self.context),
                by_score: Tree::of(by_score.collect(), self.context.shape),
            });
        }
        let SortedSetForm::Trees(trees) = &mut self.form else {
            unreachable!("it has just become trees")
        };
        (trees, &self.context)
    }

    pub(super) fn trees(&mut self) -> [Tree; 2] {
        let (trees, _) = self.sorted_trees();
        [trees.by_member.clone(), trees.by_score.clone()]
    }

    /// Its entries, if they are still few enough to be changed as one vector.
    fn small(&mut self) -> Option<&mut Flat> {
        let limit = self.context.shape.whole_weight();
        match &mut self.form {
            SortedSetForm::Whole(flat) if flat.extent().weight <= limit => Some(Rc::make_mut(flat)),
            _ => None,
        }
    }

    /// That of the members with their scores.
    pub fn extent(&self) -> Extent {
        match &self.form {
            SortedSetForm::Whole(flat) => flat.extent(),
            SortedSetForm::Trees(trees) => trees.by_score.extent(),
        }
    }

    pub fn len(&self) -> usize {
        self.extent().entries
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn extent_of(&self, ranks: Range<usize>) -> PageResult<Extent> {
        match &self.form {
            SortedSetForm::Whole(flat) => Ok(Extent::of(&flat.entries()[ranks])),
            SortedSetForm::Trees(trees) => trees.by_score.extent_of(ranks, &self.context),
        }
    }

    pub fn score(&self, member: &[u8]) -> PageResult<Option<f64>> {
        Ok(match &self.form {
            SortedSetForm::Whole(flat) => {
                flat.position(member).map(|rank| read_score(&flat.entries()[rank].value))
            }
            SortedSetForm::Trees(trees) => {
                let sought = trees.by_member.seek(&hashed(member), &self.context)?;
                sought.value.map(|value| read_score(&value))
            }
        })
    }

    /// The number of members that come before this one, whether or not it is there.
    pub fn rank_of(&self, entry: &ScoredMember) -> PageResult<usize> {
        self.count_below(sortable(entry.score), &entry.member)
    }

    /// The number of members with a lower score or, if `or_equal`, with no higher one.
    pub fn rank_of_score(&self, score: f64, or_equal: bool) -> PageResult<usize> {
        self.count_below(sortable(score).saturating_add(or_equal.into()), &[])
    }

    /// The same by member. As in Redis, it has a meaning only if all scores are equal.
    pub fn rank_of_member(&self, member: &[u8], or_equal: bool) -> PageResult<usize> {
        let bound = [member, if or_equal { &[0] } else { &[] }].concat();
        match &self.form {
            SortedSetForm::Whole(flat)
                if flat.extent().weight <= self.context.shape.whole_weight() =>
            {
                Ok(flat.entries().iter().take_while(|entry| entry.key < bound).count())
            }
            _ if self.is_empty() => Ok(0),
            _ => self.count_below(sortable(self.at(0)?.score), &bound),
        }
    }

    fn count_below(&self, score: u64, member: &[u8]) -> PageResult<usize> {
        match &self.form {
            SortedSetForm::Whole(flat) => Ok(flat.entries().partition_point(|entry| {
                (sortable(read_score(&entry.value)), &entry.key[..]) < (score, member)
            })),
            SortedSetForm::Trees(trees) => {
                Ok(trees.by_score.seek(&score_key(score, member), &self.context)?.position)
            }
        }
    }

    pub fn at(&self, rank: usize) -> PageResult<ScoredMember> {
        match &self.form {
            SortedSetForm::Whole(flat) => Ok(ScoredMember::of(flat.entries()[rank].clone())),
            SortedSetForm::Trees(trees) => {
                Ok(ScoredMember::of_score_entry(&trees.by_score.get(rank, &self.context)?))
            }
        }
    }

    pub fn range(&self, ranks: Range<usize>) -> PageResult<Vec<ScoredMember>> {
        let mut members = Vec::new();
        match &self.form {
            SortedSetForm::Whole(flat) => {
                members.extend(flat.entries()[ranks].iter().cloned().map(ScoredMember::of))
            }
            SortedSetForm::Trees(trees) => {
                trees.by_score.read(ranks, &self.context, &mut |some| {
                    members.extend(some.iter().map(ScoredMember::of_score_entry))
                })?
            }
        }
        Ok(members)
    }

    /// See [`ScoredMember::of`] for its entries. A whole set comes in one part.
    pub fn scan(&self, cursor: u64, count: usize) -> PageResult<Scanned> {
        match &self.form {
            SortedSetForm::Whole(flat) => {
                Ok(Scanned { entries: flat.entries().to_vec(), cursor: 0 })
            }
            SortedSetForm::Trees(trees) => {
                scan_tree(&trees.by_member, cursor, count, &self.context)
            }
        }
    }

    /// Asks at once for the pages that it takes to change these members, some to a known score.
    pub fn prepare<'a>(
        &self,
        members: impl Iterator<Item = (&'a Bytes, Option<f64>)>,
    ) -> PageResult<()> {
        let SortedSetForm::Trees(trees) = &self.form else { return Ok(()) };
        let locate = |member: &Bytes, score: Option<f64>| {
            let entry = score.map(|score| ScoredMember { member: member.clone(), score });
            entry.map_or(Ok(0), |entry| trees.position_of(&entry, &self.context))
        };
        let lookups = members.map(|(member, new)| {
            let old = self.score(member).and_then(|old| locate(member, old));
            old.and(locate(member, new))
        });
        gather(lookups).map(drop)
    }

    pub fn insert(&mut self, new: ScoredMember) -> PageResult<()> {
        if let Some(score) = self.score(&new.member)? {
            let rank = self.rank_of(&ScoredMember { member: new.member.clone(), score })?;
            self.remove_from_order(rank..rank + 1)?;
        }
        let rank = self.rank_of(&new)?;
        if let Some(flat) = self.small() {
            flat.splice(rank..rank, Some(new.to_entry()));
            return Ok(());
        }
        let (trees, context) = self.sorted_trees();
        trees.by_member.put(new.member_entry(), context)?;
        trees.by_score.put(new.score_entry(), context)
    }

    /// Leaves the tree by member as it is.
    fn remove_from_order(&mut self, ranks: Range<usize>) -> PageResult<()> {
        if let Some(flat) = self.small() {
            flat.splice(ranks, None);
            return Ok(());
        }
        let (trees, context) = self.sorted_trees();
        trees.by_score.remove(ranks, context)
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &Bytes) -> PageResult<bool> {
        let Some(score) = self.score(member)? else { return Ok(false) };
        let rank = self.rank_of(&ScoredMember { member: member.clone(), score })?;
        self.remove_range(rank..rank + 1).map(|_| true)
    }

    /// Returns the members that it has removed.
    pub fn remove_range(&mut self, ranks: Range<usize>) -> PageResult<Vec<ScoredMember>> {
        let ranks = ranks.start.min(self.len())..ranks.end.min(self.len());
        if ranks.is_empty() {
            return Ok(Vec::new());
        }
        if let SortedSetForm::Trees(trees) = &self.form
            && ranks.start == 0
        {
            trees.by_score.read_ahead(ranks.end - 1, End::Back, &self.context);
        }
        let removed = self.range(ranks.clone())?;
        self.remove_from_order(ranks)?;
        if let SortedSetForm::Trees(trees) = &mut self.form {
            let context = &self.context;
            gather(removed.iter().map(|it| trees.by_member.seek(&hashed(&it.member), context)))?;
            gather(removed.iter().map(|it| trees.forget_member(&it.member, context)))?;
        }
        Ok(removed)
    }
}
