//! Each kind against a plain one in memory, with tiny pages, over random changes from fixed seeds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::bulk::BulkBuilder;
use super::collection::{Collection, Kind};
use super::context::{PageContext, PageResult, PageShape, gather};
use super::entry::{End, Entry};
use super::hash::Hash;
use super::map::hashed;
use super::sorted_set::ScoredMember;
use super::stream::{StreamId, StreamMessage};
use super::stream_groups::Delivery;
use crate::protocol::command::value::Value;
use crate::protocol::ids::Key;
use crate::protocol::pages::cache::PageCache;
use crate::protocol::pages::links::links_of;
use crate::protocol::pages::page::{Page, PageId, PagesById};
use crate::protocol::pages::view::{PageError, PageView};

const SHAPE: PageShape = PageShape { leaf_weight: 64, fanout: 4, piece_bytes: 7 };
const SEEDS: Range<u64> = 0..6;
const STEPS: usize = 900;

/// A value as the sites hold it. Pages that it no longer links to are dropped at once.
struct Stored {
    kind: Kind,
    value: Option<Value>,
    pages: PagesById,
    tallest: u8,
    times_unpaged: usize,
    /// By the last call.
    pages_fetched: usize,
    pages_written: usize,
}

impl Stored {
    fn new(kind: Kind) -> Self {
        let pages = PagesById::new();
        Self {
            kind,
            value: None,
            pages,
            tallest: 0,
            times_unpaged: 0,
            pages_fetched: 0,
            pages_written: 0,
        }
    }

    /// Runs `work` with no page at hand, and again for as long as it lacks some.
    fn call<T>(&mut self, work: impl Fn(&mut Collection) -> PageResult<T>) -> T {
        let key = Key::new(0, Bytes::new());
        let was_paged = self.value.as_ref().is_some_and(Value::is_paged);
        let mut supplied = PagesById::new();
        loop {
            self.pages_fetched = supplied.len();
            let view = PageView::new(&PageCache::new(0), supplied);
            view.begin_program(usize::MAX);
            let run = || {
                let context = PageContext { pages: view.under(&key), shape: SHAPE };
                let mut collection = Collection::open(self.kind, self.value.as_ref(), context)?;
                let answer = work(&mut collection)?;
                let value = match collection.is_best_paged(was_paged, SHAPE) {
                    true => collection.to_paged(&mut |page| view.add(page))?,
                    false => collection.to_whole()?,
                };
                Ok::<_, PageError>((answer, value))
            };
            let result = run();
            let Some(lacks) = view.take_lacks() else {
                let (answer, value) = result.unwrap();
                self.times_unpaged += usize::from(was_paged && !value.is_paged());
                let new = view.new_pages_under(links_of(Some(&value)));
                self.put(value, new);
                return answer;
            };
            supplied = lacks.used;
            supplied.extend(
                lacks.lacking.into_values().flatten().map(|id| (id, self.pages[&id].clone())),
            );
        }
    }

    fn put(&mut self, value: Value, new: Vec<Page>) {
        self.pages_written = new.len();
        let mut all = std::mem::take(&mut self.pages);
        all.extend(new.into_iter().map(|page| (page.id(), page)));
        let mut unvisited: Vec<PageId> = Vec::from_iter(links_of(Some(&value)));
        while let Some(id) = unvisited.pop() {
            self.tallest = self.tallest.max(id.height());
            if self.pages.insert(id, all[&id].clone()).is_none() {
                unvisited.extend(all[&id].links());
            }
        }
        self.value = Some(value);
    }

    fn assert_it_grew_and_shrank(&self) {
        assert!(
            self.tallest >= 2 && self.times_unpaged > 0,
            "{} {}",
            self.tallest,
            self.times_unpaged
        );
    }
}

/// Runs the body on the collection as the kind that it is.
macro_rules! on {
    ($stored:ident, $kind:ident($it:ident) => $body:expr) => {
        $stored.call(|collection| match collection {
            Collection::$kind($it) => $body,
            _ => unreachable!(),
        })
    };
}

/// A run grows its value, shrinks it to nothing, and grows it again.
fn is_growing(step: usize) -> bool {
    !(STEPS / 3..STEPS * 5 / 6).contains(&step)
}

/// Some are heavier than a leaf.
fn text(rng: &mut SmallRng) -> Bytes {
    let length = if rng.random_bool(0.02) { 100 } else { rng.random_range(0..4) };
    (0..length).map(|_| rng.random_range(b'a'..b'j')).collect()
}

fn range_within(length: usize, longest: usize, rng: &mut SmallRng) -> Range<usize> {
    let start = rng.random_range(0..=length);
    start..(start + rng.random_range(0..=longest)).min(length)
}

#[test]
fn a_list_is_a_vector() {
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::List);
        let mut plain = Vec::<Bytes>::new();
        for step in 0..STEPS {
            let item = text(rng);
            let end = if rng.random() { End::Front } else { End::Back };
            let at = rng.random_range(0..=plain.len());
            match (rng.random_range(0..8), is_growing(step)) {
                (0..5, true) => {
                    on!(stored, List(it) => it.push(end, item.clone()));
                    plain.insert(if end == End::Front { 0 } else { plain.len() }, item.clone());
                }
                (5 | 6, true) | (0, false) => {
                    on!(stored, List(it) => it.insert(at, item.clone()));
                    plain.insert(at, item.clone());
                }
                (1, false) if at < plain.len() => {
                    on!(stored, List(it) => it.set(at, item.clone()));
                    plain[at] = item.clone();
                }
                (2, false) => {
                    let range = range_within(plain.len(), 30, rng);
                    on!(stored, List(it) => it.remove(range.clone()));
                    plain.drain(range);
                }
                _ => {
                    let count = rng.random_range(0..3).min(plain.len());
                    let pop = |_| plain.remove(if end == End::Front { 0 } else { plain.len() - 1 });
                    assert_eq!(
                        on!(stored, List(it) => it.pop(end, count)),
                        Vec::from_iter((0..count).map(pop))
                    );
                }
            }
            let range = range_within(plain.len(), 40, rng);
            assert_eq!(on!(stored, List(it) => it.range(range.clone())), plain[range]);
            let found = (0..plain.len()).rev().filter(|at| plain[*at] == item).take(2);
            assert_eq!(
                on!(stored, List(it) => it.find(&item, End::Back, usize::MAX, 2)),
                Vec::from_iter(found)
            );
            assert_eq!(on!(stored, List(it) => Ok(it.len())), plain.len());
        }
        assert_eq!(on!(stored, List(it) => it.range(0..it.len())), plain);
        stored.assert_it_grew_and_shrank();
    }
}

#[test]
fn a_hash_is_a_map_and_a_scan_returns_once_what_is_there_throughout() {
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::Hash);
        let mut plain = BTreeMap::<Bytes, Bytes>::new();
        let mut cursor = 0;
        let mut unscanned = BTreeSet::new();
        let mut scanned = BTreeSet::new();
        for step in 0..STEPS {
            let name = text(rng);
            if rng.random_bool(if is_growing(step) { 0.9 } else { 0.1 }) {
                let value = text(rng);
                on!(stored, Hash(it) => it.insert(&name, &value));
                plain.insert(name, value);
            } else {
                let present = plain.keys().nth(rng.random_range(0..=plain.len())).cloned();
                let names = Vec::from_iter(present.into_iter().chain([name]));
                names.iter().for_each(|name| _ = unscanned.remove(name));
                let removed = names.iter().filter_map(|name| plain.remove(name)).count();
                let values =
                    on!(stored, Hash(it) => gather(names.iter().map(|name| it.remove(name))));
                assert_eq!(values.iter().flatten().count(), removed);
            }
            let name = text(rng);
            assert_eq!(on!(stored, Hash(it) => it.get(&name)).as_ref(), plain.get(&name));
            assert_eq!(on!(stored, Hash(it) => it.len()), plain.len());

            let is_paged = stored.value.as_ref().is_some_and(Value::is_paged);
            let part = on!(stored, Hash(it) => it.scan(cursor, 5));
            for Entry { key, value } in part.entries {
                assert_eq!(plain[&key], value);
                unscanned.remove(&key);
                assert!(scanned.insert(key) || !is_paged);
            }
            cursor = part.cursor;
            if cursor == 0 {
                assert!(unscanned.is_empty());
                unscanned = plain.keys().cloned().collect();
                scanned.clear();
            }
        }
        let entries = on!(stored, Hash(it) => it.entries());
        assert_eq!(BTreeMap::from_iter(entries.into_iter().map(|it| (it.key, it.value))), plain);
        stored.assert_it_grew_and_shrank();
    }
}

#[test]
fn a_field_is_gone_once_its_time_has_come_and_the_last_takes_the_hash_with_it() {
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::Hash);
        let mut plain = BTreeMap::<Bytes, Option<i64>>::new();
        let mut now = 0;
        for step in 0..STEPS {
            let name = text(rng);
            if is_growing(step) {
                let expiry = (seed > 0 || step % 9 > 0).then(|| now + rng.random_range(1..800));
                let add = |it: &mut Hash| it.insert(&name, &name).and(it.set_expiry(&name, expiry));
                on!(stored, Hash(it) => add(it));
                plain.insert(name.clone(), expiry);
            }
            now += rng.random_range(0..5);
            let length = plain.len();
            plain.retain(|_, expiry| expiry.is_none_or(|time| time > now));
            assert_eq!(on!(stored, Hash(it) => it.expire(now)), plain.len() < length);
            if step % 40 == 0 {
                on!(stored, Hash(it) => it.tidy());
                assert_eq!(on!(stored, Hash(it) => Ok(it.extent().entries)), plain.len());
                let end = plain.values().copied().collect::<Option<Vec<i64>>>();
                let end = end.and_then(|times| times.into_iter().max());
                let stored_end = stored.value.as_ref().unwrap().expires_at;
                assert_eq!(stored_end.map(|time| time.0 as i64 / 1000), end);
            }
            let expected = plain.get(&name).copied();
            assert_eq!(on!(stored, Hash(it) => it.get(&name)).is_some(), expected.is_some());
            assert_eq!(on!(stored, Hash(it) => it.expiry(&name)), expected.flatten());
            assert_eq!(on!(stored, Hash(it) => it.len()), plain.len());
            let names = on!(stored, Hash(it) => it.entries()).into_iter().map(|it| it.key);
            assert!(BTreeSet::from_iter(names).iter().eq(plain.keys()));
        }
        assert!(stored.tallest >= 2);
    }
}

#[test]
fn a_sorted_set_is_a_sorted_vector() {
    const SCORES: [f64; 7] = [f64::NEG_INFINITY, -2.5, -1.0, 0.0, 1e-9, 3.0, f64::INFINITY];
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::SortedSet);
        let mut plain = Vec::<ScoredMember>::new();
        for step in 0..STEPS {
            let new = ScoredMember {
                member: text(rng),
                score: SCORES[rng.random_range(0..SCORES.len())],
            };
            let old = plain.iter().position(|it| it.member == new.member);
            assert_eq!(
                on!(stored, SortedSet(it) => it.score(&new.member)),
                old.map(|at| plain[at].score)
            );
            if rng.random_bool(if is_growing(step) { 0.9 } else { 0.1 }) {
                on!(stored, SortedSet(it) => it.insert(new.clone()));
                old.map(|at| plain.remove(at));
                plain.push(new.clone());
                plain.sort_by(|a, b| a.score.total_cmp(&b.score).then(a.member.cmp(&b.member)));
            } else if rng.random() {
                assert_eq!(on!(stored, SortedSet(it) => it.remove(&new.member)), old.is_some());
                old.map(|at| plain.remove(at));
            } else {
                let ranks = range_within(plain.len(), 5, rng);
                assert_eq!(
                    on!(stored, SortedSet(it) => it.remove_range(ranks.clone())),
                    Vec::from_iter(plain.drain(ranks))
                );
            }
            let ranks = range_within(plain.len(), 20, rng);
            assert_eq!(on!(stored, SortedSet(it) => it.range(ranks.clone())), plain[ranks]);
            let counts = on!(stored, SortedSet(it) => Ok([it.rank_of_score(new.score, false)?, it.rank_of_score(new.score, true)?, it.len()]));
            let lower = plain.iter().filter(|it| it.score < new.score).count();
            assert_eq!(
                counts,
                [lower, plain.iter().filter(|it| it.score <= new.score).count(), plain.len()]
            );
        }
        stored.assert_it_grew_and_shrank();
    }
}

#[test]
fn a_string_is_its_bytes() {
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::String);
        let mut plain = Vec::new();
        for _ in 0..STEPS / 2 {
            let patch = [&text(rng)[..], b"!"].concat();
            let offset = if rng.random() {
                plain.len() + rng.random_range(0..9)
            } else {
                rng.random_range(0..=plain.len())
            };
            on!(stored, String(it) => it.write(offset, &patch));
            plain.resize(plain.len().max(offset + patch.len()), 0);
            plain[offset..][..patch.len()].copy_from_slice(&patch);
            let range = range_within(plain.len(), 50, rng);
            assert_eq!(on!(stored, String(it) => it.read(range.clone())), plain[range]);
        }
        assert_eq!(on!(stored, String(it) => it.read(0..usize::MAX)), plain);
        assert!(stored.tallest >= 2);
    }
}

#[test]
fn a_stream_is_a_vector_and_its_deliveries_are_a_map() {
    let name = Bytes::from("group");
    for seed in SEEDS {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let mut stored = Stored::new(Kind::Stream);
        on!(stored, Stream(it) => { let group = it.new_group(name.clone()); it.save_group(&group) });
        let mut plain = Vec::<StreamMessage>::new();
        let mut owners = BTreeMap::<StreamId, Bytes>::new();
        let id_of = |number: usize| StreamId {
            milliseconds: number as u64 / 3,
            sequence: number as u64 % 3,
        };
        for step in 1..STEPS / 2 {
            let id = id_of(rng.random_range(0..=step));
            let consumer = Bytes::from(vec![rng.random_range(0..3)]);
            match rng.random_range(0..12) {
                0 => {
                    let was_there = plain.extract_if(.., |it| it.id == id).count() > 0;
                    assert_eq!(on!(stored, Stream(it) => it.delete(id)), was_there);
                }
                1 => {
                    let ids =
                        Vec::from_iter(owners.range(id..).take(3).map(|it| *it.0).chain([id]));
                    let expected = Vec::from_iter(ids.iter().map(|id| owners.remove(id).is_some()));
                    assert_eq!(
                        on!(stored, Stream(it) => it.acknowledge(&it.group(&name)?.unwrap(), &ids)),
                        expected
                    );
                }
                2..6 => {
                    on!(stored, Stream(it) => {
                        let group = it.group(&name)?.unwrap();
                        let consumer = it.see_consumer(&group, &consumer, 0)?;
                        it.save_consumer(&group, &consumer)?;
                        it.deliver(&group, &Delivery::to(&consumer, id, 0, 1))
                    });
                    owners.insert(id, consumer.clone());
                }
                _ => {
                    let message =
                        StreamMessage { id: id_of(step), fields: vec![text(rng), text(rng)] };
                    on!(stored, Stream(it) => it.append(message.id, &message.fields));
                    plain.push(message);
                }
            }
            let last = id_of(rng.random_range(0..=step));
            let within = plain.iter().filter(|it| (id..=last).contains(&it.id)).cloned();
            assert_eq!(
                on!(stored, Stream(it) => it.range(it.positions(id, last)?)),
                Vec::from_iter(within)
            );
            let delivered = on!(stored, Stream(it) => {
                let group = it.group(&name)?.unwrap();
                let Some(consumer) = it.consumer(&group, &consumer)? else { return Ok(Vec::new()) };
                it.deliveries(it.delivery_ranks(&group, Some(&consumer), id, StreamId::MAX)?)
            });
            let owned = owners.range(id..).filter(|it| *it.1 == consumer).map(|it| *it.0);
            assert!(delivered.iter().map(|it| it.id).eq(owned));
        }
        assert!(stored.tallest >= 2);
        on!(stored, Stream(it) => { it.remove(0..it.len())?; it.remove_group(&it.group(&name)?.unwrap()) });
        assert!(stored.pages.is_empty());
    }
}

#[test]
fn a_lone_heavy_entry_stays_out_of_the_root() {
    let mut stored = Stored::new(Kind::SortedSet);
    let member = |length| ScoredMember { member: vec![7; length].into(), score: length as f64 };
    on!(stored, SortedSet(it) => it.insert(member(5000)));
    on!(stored, SortedSet(it) => it.insert(member(1)));
    assert!(on!(stored, SortedSet(it) => it.remove(&member(1).member)));
    assert!(stored.value.as_ref().unwrap().data.len() < 100);
    assert_eq!(on!(stored, SortedSet(it) => it.range(0..1)), [member(5000)]);
}

#[test]
fn a_value_built_in_bulk_is_changed_along_one_path() {
    let name = |number: u32| Bytes::from(number.to_string());
    let mut entries =
        Vec::from_iter((0..5000).map(|it| Entry { key: hashed(&name(it)), value: name(it) }));
    entries.sort();
    let mut builder = BulkBuilder::new(Kind::Hash, SHAPE);
    let mut pages = Vec::new();
    for some in entries.chunks(97) {
        some.iter().for_each(|entry| builder.push(entry.clone()));
        pages.extend(builder.take_pages());
    }
    let (value, last) = builder.finish();
    assert!(last.len() < 20);
    let mut stored = Stored::new(Kind::Hash);
    stored.put(value, [pages, last].concat());
    assert_eq!(on!(stored, Hash(it) => it.entries()).len(), 5000);

    let depth = usize::from(stored.tallest) + 1;
    assert!(depth <= 6 && stored.pages.len() > 1500);
    for number in (0..5000).step_by(250) {
        assert_eq!(on!(stored, Hash(it) => it.get(&name(number))), Some(name(number)));
        assert_eq!([stored.pages_fetched, stored.pages_written], [depth, 0]);
        on!(stored, Hash(it) => it.insert(&name(number), &Bytes::new()));
        assert_eq!([stored.pages_fetched, stored.pages_written], [depth, depth]);
    }
    assert_eq!(on!(stored, Hash(it) => it.len()), 5000);
    assert_eq!(stored.pages_fetched, 0);
}
