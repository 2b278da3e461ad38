//! The row for large collections: what one change moves between nodes, and how long calls take.

use std::cell::Cell;
use std::time::Instant;

use anyhow::Result;
use futures_util::future::{join_all, try_join_all};
use pando::collections::map::hashed;
use pando::transport::tls::identity::Role;

use super::Bench;
use super::connection::{Connection, Pipeline};
use super::deployment::{COUNTERS_SETTLE, Deployment, LINKS_SETTLE};
use super::samples::{Baseline, MEDIAN, Samples, deploy};
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use crate::chart::Bar;
use crate::load::{Address, block_on};

const SIZES: [u64; 3] = [1000, 100_000, 1_000_000];
const TYPES: [Type; 5] = [Type::List, Type::Hash, Type::Set, Type::SortedSet, Type::String];
const ELEMENT_BYTES: u64 = 100;
const ELEMENTS_PER_FILL: usize = 10_000;
const CHANGES_FOR_BYTES: u32 = 20;
const SAMPLES: usize = 9;
/// Before random changes are measured, each region makes one for this many elements.
const ELEMENTS_PER_WARM_UP_CHANGE: u64 = 500;
const WARM_UP_PIPELINE: u64 = 50;
/// It shares no factor with any size, so its multiples visit each element once.
const STRIDE: u64 = 618_033;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Type {
    List,
    Hash,
    Set,
    SortedSet,
    String,
}

struct Subject {
    of_type: Type,
    size: u64,
    calls: Cell<u64>,
}

fn element(number: u64) -> String {
    format!("{number:0100}")
}

fn field(number: u64) -> String {
    format!("{number:020}")
}

impl Subject {
    fn key(&self) -> String {
        format!("{:?}:{}", self.of_type, self.size)
    }

    fn label(&self, what: &str) -> String {
        format!("{:?} of {}, {what}", self.of_type, self.size)
    }

    /// In the order in which they are stored, which is several times as quick.
    async fn fill(&self, address: &Address) -> Result<()> {
        let mut numbers = Vec::from_iter(0..self.size);
        let name = if self.of_type == Type::Hash { field } else { element };
        numbers.sort_by_cached_key(|number| hashed(name(*number).as_bytes()));
        let mut connection = Connection::to(address);
        for (chunk, first) in
            numbers.chunks(ELEMENTS_PER_FILL).zip((0..).step_by(ELEMENTS_PER_FILL))
        {
            let items =
                chunk.iter().zip(first..).map(|(number, rank): (_, u64)| match self.of_type {
                    Type::List | Type::Set => format!(" {}", element(*number)),
                    Type::Hash => format!(" {} {number:080}", field(*number)),
                    Type::SortedSet => format!(" {rank} {}", element(*number)),
                    Type::String => element(*number),
                });
            let (command, gap) = match self.of_type {
                Type::List => ("RPUSH", ""),
                Type::Hash => ("HSET", ""),
                Type::Set => ("SADD", ""),
                Type::SortedSet => ("ZADD", ""),
                Type::String => ("APPEND", " "),
            };
            connection
                .command(format!("{command} {}{gap}{}", self.key(), String::from_iter(items)))
                .await?;
        }
        Ok(())
    }

    fn next_call(&self) -> u64 {
        self.calls.replace(self.calls.get() + 1)
    }

    fn random_element(&self) -> u64 {
        (self.next_call() + 1) * STRIDE % self.size
    }

    /// In a set, an even `value` removes the member and an odd one adds it.
    fn change(&self, number: u64, value: u64) -> String {
        let key = self.key();
        match self.of_type {
            Type::List => format!("LSET {key} {number} {}", element(value)),
            Type::Hash => format!("HSET {key} {} {value:080}", field(number)),
            Type::Set if value.is_multiple_of(2) => format!("SREM {key} {}", element(number)),
            Type::Set => format!("SADD {key} {}", element(number)),
            Type::SortedSet => format!("ZADD {key} {value} {}", element(number)),
            Type::String => format!("SETRANGE {key} {} {}", number * ELEMENT_BYTES, element(value)),
        }
    }

    fn cached_change(&self) -> String {
        self.change(0, self.next_call() % 2)
    }

    fn random_change(&self) -> String {
        self.change(self.random_element(), self.random_element() & !1)
    }

    fn read(&self, number: u64) -> String {
        let key = self.key();
        match self.of_type {
            Type::List => format!("LINDEX {key} {number}"),
            Type::Hash => format!("HGET {key} {}", field(number)),
            Type::Set => format!("SISMEMBER {key} {}", element(number)),
            Type::SortedSet => format!("ZSCORE {key} {}", element(number)),
            Type::String => {
                format!(
                    "GETRANGE {key} {} {}",
                    number * ELEMENT_BYTES,
                    (number + 1) * ELEMENT_BYTES - 1
                )
            }
        }
    }

    fn rank(&self) -> String {
        format!("ZRANK {} {}", self.key(), element(self.random_element()))
    }

    /// Its changes run where single ones do, as if from many clients.
    async fn warm_up(&self, address: &Address) -> Result<()> {
        let mut connection = Connection::to(address);
        connection.command("CLIENT ORDER KEY").await?;
        for _ in 0..self.size / ELEMENTS_PER_WARM_UP_CHANGE / WARM_UP_PIPELINE {
            connection
                .call(&Pipeline::of((0..WARM_UP_PIPELINE).map(|_| self.random_change())))
                .await?;
        }
        Ok(())
    }
}

/// A kind of call, and its target.
struct Timed<'a> {
    what: &'static str,
    command: fn(&Subject) -> String,
    factor: f64,
    against: &'static str,
    references_ms: &'a [f64],
    needs_warm_up: bool,
}

impl Timed<'_> {
    /// The regions take turns, so that no call meets another on its key.
    fn measure<'a>(
        &self,
        sheet: &mut Sheet,
        addresses: &[Address],
        subjects: impl Iterator<Item = &'a Subject>,
    ) -> Result<()> {
        let subjects =
            Vec::from_iter(subjects.map(|it| (it, Samples::new(it.label(self.what), addresses))));
        for (region, address) in addresses.iter().enumerate() {
            let connect = async |(subject, _): &(&Subject, Samples)| {
                let mut connection = Connection::to(address);
                if self.needs_warm_up {
                    subject.warm_up(address).await?;
                }
                connection.command((self.command)(subject)).await.map(|_| connection)
            };
            block_on(async {
                let connections = try_join_all(subjects.iter().map(connect)).await?;
                let calls = subjects.iter().zip(connections).map(
                    async |((subject, samples), mut connection)| {
                        for _ in 0..SAMPLES {
                            samples.time(region, connection.command((self.command)(subject))).await;
                        }
                    },
                );
                join_all(calls).await;
                Ok(())
            })?;
        }
        let target = (self.factor, self.against);
        subjects
            .iter()
            .try_for_each(|(_, samples)| samples.check(sheet, MEDIAN, target, self.references_ms))
    }
}

/// All that every node sends while one sidecar makes random changes, idle traffic included.
fn bytes_a_change(pando: &Deployment, subject: &Subject) -> Result<f64> {
    let sent = || {
        std::thread::sleep(COUNTERS_SETTLE);
        let nodes = pando.cluster.nodes.iter();
        nodes
            .map(|it| Ok(it.samples("pando_peer_sent_bytes")?.iter().sum::<f64>()))
            .sum::<Result<f64>>()
    };
    let before = sent()?;
    block_on(async {
        let mut connection = Connection::to(&pando.addresses[0]);
        for _ in 0..CHANGES_FOR_BYTES {
            connection.command(subject.random_change()).await?;
        }
        Ok(())
    })?;
    Ok((sent()? - before) / f64::from(CHANGES_FOR_BYTES))
}

fn check_bytes(sheet: &mut Sheet, pando: &Deployment, of_one_type: &[Subject]) -> Result<()> {
    let mut least = f64::INFINITY;
    let mut most = 0.0;
    for subject in of_one_type {
        let bytes = bytes_a_change(pando, subject)?;
        sheet.plot(
            "UDP bytes a change",
            Bar::new(format!("{:?}", subject.of_type), subject.size.to_string(), bytes),
        );
        sheet.check(
            subject.label("traffic"),
            (AtMost(1.0), "100 KB"),
            (bytes, 1e5),
            "bytes a change",
        );
        least = bytes.min(least);
        most = bytes.max(most);
    }
    let what = format!("{:?}, the most traffic", of_one_type[0].of_type);
    sheet.check(what, (AtMost(3.0), "the least"), (most, least), "bytes a change");
    Ok(())
}

pub fn at_three_sizes(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (mut pando, Baseline { read_ms, write_ms }) = deploy(bench, sheet)?;
    let subjects =
        TYPES.map(|of_type| SIZES.map(|size| Subject { of_type, size, calls: Cell::new(0) }));
    let began = Instant::now();
    block_on(try_join_all(subjects.iter().flatten().map(|it| it.fill(&pando.addresses[0]))))?;
    sheet.note(format!("filling them all took {:.0} s", began.elapsed().as_secs_f64()));
    block_on(try_join_all(subjects.iter().flatten().map(|it| it.warm_up(&pando.addresses[0]))))?;
    // Sites that have fallen behind catch up, which is no part of a change.
    pando.settled_disk_mib()?;
    subjects.iter().try_for_each(|of_one_type| check_bytes(sheet, &pando, of_one_type))?;

    let all = || subjects.iter().flatten();
    let write = |what, command, factor, needs_warm_up| Timed {
        what,
        command,
        factor,
        against: "a write",
        references_ms: &write_ms,
        needs_warm_up,
    };
    let read = |what, command, factor| Timed {
        what,
        command,
        factor,
        against: "a read",
        references_ms: &read_ms,
        needs_warm_up: false,
    };
    write("cached change", Subject::cached_change, 1.15, false).measure(
        sheet,
        &pando.addresses,
        all(),
    )?;
    read("cached read", |it| it.read(0), 1.15).measure(sheet, &pando.addresses, all())?;
    write("random change", Subject::random_change, 1.3, true).measure(
        sheet,
        &pando.addresses,
        all(),
    )?;

    for sidecar in pando.cluster.nodes.iter_mut().filter(|node| node.role == Role::Sidecar) {
        sidecar.kill();
        sidecar.set("PANDO_SIDECAR_CACHE_BYTES", "0");
    }
    pando.cluster.start_all()?;
    std::thread::sleep(LINKS_SETTLE);
    read("cold read", |it| it.read(it.random_element()), 5.0).measure(
        sheet,
        &pando.addresses,
        all(),
    )?;
    let sorted_sets = all().filter(|it| it.of_type == Type::SortedSet);
    read("cold rank", Subject::rank, 8.0).measure(sheet, &pando.addresses, sorted_sets)
}
