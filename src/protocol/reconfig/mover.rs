//! Changes a deployment's plan: agrees on each stage through the store, and moves the keys. All its
//! progress is in the store, so any number of movers may run, die and take over.
//!
//! Invariant: the old groups are given up only after they have stopped taking new keys, and every
//! key in a listing made since then has arrived in its new group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};

use super::catalog::{Catalog, Group, Member, Stage};
use super::key_move::{relocate_paged, relocate_unless_paged};
use crate::plan::{Layout, Plan, SiteId};
use crate::protocol::command::failure::Failure;
use crate::protocol::command::port::{Port, step};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::command::value::{CATALOG_KIND, SEAL_KIND, Value};
use crate::protocol::ids::{Cursor, GroupId, Key, RECORD_DATABASE, Revision};
use crate::protocol::message::{Listed, SiteMessage};
use crate::protocol::site::standing::Standing;

/// What a key counts for against the rate, however small it is, and what a look at one does.
const LEAST_COST_BYTES: u32 = 4096;
const PROBE_COST_BYTES: u32 = 1024;
/// A page takes about this long at most, so that progress shows and a failure repeats little.
const PAGE_SECONDS: u64 = 3;
/// How often a stage is tried before the mover makes do with less.
const TRIES: u32 = 3;
/// Paged keys move together up to this many windows of pages.
const PAGED_WINDOWS: u64 = 4;

/// Where the agreed catalog lives. Only the operator and the sites may touch it.
pub fn catalog_key() -> Key {
    Key::new(RECORD_DATABASE, Bytes::from_static(b"\xffplans"))
}

pub type Answers = BTreeMap<SiteId, SiteMessage>;

/// The operator's front-end, as a mover sees it.
pub trait OperatorPort: Port {
    /// The newest that the front-end has heard of.
    fn catalog(&self) -> Arc<Catalog>;

    /// Has the front-end follow an agreed catalog from its next command on, and tell the sites.
    fn announce(&self, catalog: Arc<Catalog>);

    /// The answers at the time that they are `enough`, or else at the deadline.
    fn ask(
        &self,
        group: GroupId,
        questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> impl Future<Output = Answers>;
}

/// The agreed catalog, and the revision of the key that holds it.
pub async fn read_catalog(port: &impl OperatorPort) -> Result<(Arc<Catalog>, Revision), MoveError> {
    let known = port.catalog();
    let held = step(port, &catalog_key(), Step::Peek { with_data: true }).await?;
    let StepReply::Holds(value, revision) = held else { return Err(Failure::Unconfirmed.into()) };
    let Some(value) = value else { return Ok((known, revision)) };
    let catalog = postcard::from_bytes(&value.data).map(Arc::new).map_err(|_| {
        MoveError::Refused("the agreed plans cannot be read; use the newest pando".into())
    })?;
    port.announce(Arc::clone(&catalog));
    Ok((catalog, revision))
}

#[derive(Debug, thiserror::Error)]
pub enum MoveError {
    #[error("a key could not be read or written: {0}")]
    Command(#[from] Failure),
    #[error("waiting for {}", .0.iter().map(Member::to_string).collect::<Vec<_>>().join(", "))]
    WaitingFor(Vec<Member>),
    /// Trying again is of no use.
    #[error("{0}")]
    Refused(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advance {
    /// The new groups vote. Keys begin to move with the next advance, and then there is no way back.
    Prepared,
    /// A stage has been entered.
    Staged,
    /// A page of keys has been dealt with, and with it this share of the stage.
    Moved { keys: usize, bytes: u64, share: f64 },
    /// The plan has taken full effect.
    Done,
}

pub struct Mover<'a, C> {
    port: &'a C,
    plan: Plan,
    bytes_per_second: u64,
    /// The plan has been the agreed newest.
    was_agreed: bool,
    pass: Pass,
    /// A key could not be sealed while its group was closed.
    has_reopened: bool,
    repeated_passes: u32,
}

/// The mover's work on one revision of the catalog.
#[derive(Default)]
struct Pass {
    revision: u64,
    failures: u32,
    is_prepared: bool,
    groups_done: usize,
    cursor: Option<Cursor>,
    has_moved_large_value: bool,
}

impl<'a, C: OperatorPort> Mover<'a, C> {
    pub fn new(port: &'a C, plan: Plan, bytes_per_second: u64) -> Self {
        Self {
            port,
            plan,
            bytes_per_second,
            was_agreed: false,
            pass: Pass::default(),
            has_reopened: false,
            repeated_passes: 0,
        }
    }

    /// Does the next piece of work. A change that someone else began is finished first.
    pub async fn advance(&mut self) -> Result<Advance, MoveError> {
        let (catalog, expected) = read_catalog(self.port).await?;
        if self.pass.revision != catalog.revision {
            self.pass = Pass { revision: catalog.revision, ..Pass::default() };
        }
        let is_ours = catalog.newest().file() == self.plan.file();
        if self.was_agreed && !is_ours {
            return Err(MoveError::Refused(
                "another operator has applied a different plan meanwhile".into(),
            ));
        }
        self.was_agreed = is_ours;
        let next = match catalog.stage {
            Stage::Settled if is_ours => return Ok(Advance::Done),
            Stage::Settled | Stage::Preparing if !is_ours => catalog
                .propose(&self.plan)
                .map_err(|error| MoveError::Refused(error.to_string()))?,
            Stage::Settled | Stage::Preparing => {
                if !self.pass.is_prepared {
                    self.enlist(&catalog).await.inspect_err(|_| self.pass.failures += 1)?;
                    self.pass.is_prepared = true;
                    return Ok(Advance::Prepared);
                }
                catalog.enter(Stage::Moving)
            }
            Stage::Draining if !self.has_reopened => {
                self.port.sleep(self.port.tuning().deadline).await;
                catalog.enter(Stage::Closing)
            }
            stage => match self.move_page(&catalog).await {
                Ok(Some(moved)) => return Ok(moved),
                // Another key may have grown large meanwhile, and from the next stage on its
                // commands would wait for the whole copy.
                Ok(None)
                    if stage == Stage::Moving
                        && self.pass.has_moved_large_value
                        && self.repeated_passes < TRIES =>
                {
                    self.repeated_passes += 1;
                    self.pass = Pass { revision: catalog.revision, ..Pass::default() };
                    return Ok(Advance::Staged);
                }
                Ok(None) if stage == Stage::Moving => catalog.enter(Stage::Draining),
                Ok(None) if stage == Stage::Draining => catalog.enter(Stage::Closing),
                Ok(None) => catalog.enter(Stage::Settled),
                // With a site down, a half-accepted value may have to be written back to sites that
                // have never seen its key.
                Err(MoveError::Command(_))
                    if stage == Stage::Closing && self.pass.failures >= TRIES =>
                {
                    self.has_reopened = true;
                    catalog.enter(Stage::Draining)
                }
                Err(error) => {
                    self.pass.failures += 1;
                    return Err(error);
                }
            },
        };
        self.agree(Arc::new(next), expected).await
    }

    async fn agree(
        &mut self,
        next: Arc<Catalog>,
        expected: Revision,
    ) -> Result<Advance, MoveError> {
        let data = postcard::to_stdvec(&*next).expect("a catalog always serialises").into();
        let value = Some(Value { kind: CATALOG_KIND, expires_at: None, data });
        let put = Step::Put { expected: Some(expected), value };
        if step(self.port, &catalog_key(), put).await? != StepReply::Done {
            return Ok(Advance::Staged);
        }
        self.was_agreed = next.newest().file() == self.plan.file();
        let is_done = self.was_agreed && next.stage == Stage::Settled;
        self.port.announce(next);
        Ok(if is_done { Advance::Done } else { Advance::Staged })
    }

    /// Lets the blank sites of the new groups vote.
    async fn enlist(&self, catalog: &Catalog) -> Result<(), MoveError> {
        let port = self.port;
        let ask = async |group: &Group, questions: Vec<(SiteId, SiteMessage)>| {
            let count = questions.len();
            let answers = port.ask(group.id, questions, |answers| answers.len() == count).await;
            answers.into_iter().filter_map(|(site, answer)| match answer {
                SiteMessage::Enlisted(status) => Some((site, status)),
                _ => None,
            })
        };
        let groups = catalog.groups().filter(|group| group.is_arriving).map(async |group| {
            let questions = group.sites().into_iter().map(|site| (site, SiteMessage::Enlist(None)));
            let statuses = ask(group, questions.collect()).await;
            // Only now is it sure that those runs began before the group saw any traffic.
            if read_catalog(port).await?.0.revision != catalog.revision {
                return Ok(());
            }
            let orders =
                statuses.map(|(site, it)| (site, SiteMessage::Enlist(Some(it.incarnation))));
            let voting = ask(group, orders.collect())
                .await
                .filter(|(_, it)| it.standing == Standing::Voting);
            let voting: Vec<SiteId> = voting.map(|(site, _)| site).collect();
            let is_enough = voting.len() == group.sites().len()
                || self.pass.failures + 1 >= TRIES
                    && group.layouts().all(|(_, it)| all_but_f(it, |site| voting.contains(site)));
            if is_enough { Ok(()) } else { Err(waiting_for(group, |site| voting.contains(site))) }
        });
        join_all(groups).await.into_iter().collect()
    }

    /// `None` once every leaving key has been dealt with.
    async fn move_page(&mut self, catalog: &Catalog) -> Result<Option<Advance>, MoveError> {
        let groups: Vec<&Group> =
            catalog.groups().filter(|it| it.leaving_layouts().next().is_some()).collect();
        let Some(group) = groups.get(self.pass.groups_done) else { return Ok(None) };
        let cursor = self.pass.cursor.clone().unwrap_or(Cursor::START);
        if catalog.stage == Stage::Closing && cursor == Cursor::START {
            // A site that is rebuilt after it has listed must learn of the closing from the others.
            list_leaving(self.port, group, catalog.revision, &cursor).await?;
        }
        let (mut keys, mut next) =
            list_leaving(self.port, group, catalog.revision, &cursor).await?;
        let is_sealed =
            |listed: &Listed| listed.value.as_ref().is_some_and(|it| it.kind == SEAL_KIND);
        // Whoever sealed them is all but sure to have finished, and the last pass looks at each.
        keys.retain(|listed| catalog.stage == Stage::Closing || !is_sealed(listed));

        let cost = |listed: &Listed| {
            u64::from(if is_sealed(listed) {
                PROBE_COST_BYTES
            } else {
                listed.coded_len.max(LEAST_COST_BYTES)
            })
        };
        let mut budget = self.bytes_per_second.saturating_mul(PAGE_SECONDS);
        if let Some(last) = keys.iter().position(|listed| {
            budget = budget.saturating_sub(cost(listed));
            budget == 0
        }) {
            keys.truncate(last + 1);
            next = Some(Cursor::After(keys[last].key.clone()));
        }

        let port = self.port;
        let mut spent = 0;
        let time_for =
            |bytes: u64| Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let moves = keys.iter().map(|listed| {
            let start = time_for(spent);
            spent += cost(listed);
            async move {
                port.sleep(start).await;
                let key = &listed.key;
                let paged = relocate_unless_paged(port, key, catalog.homes(key)).await?;
                Ok(paged.map(|bytes| (key, bytes)))
            }
        });
        let moved = join_all(moves.collect::<Vec<_>>()).await.into_iter();
        let paged: Vec<(&Key, u64)> =
            moved.filter_map(Result::transpose).collect::<Result<_, Failure>>()?;
        self.move_paged(&paged, catalog).await?;
        let page_bytes: u64 = paged.iter().map(|(_, bytes)| bytes).sum();

        self.pass.failures = 0;
        self.pass.groups_done += usize::from(next.is_none());
        let within = next.as_ref().map_or(0.0, |next| next.hash() as f64 / u64::MAX as f64);
        self.pass.cursor = next;
        let share = (self.pass.groups_done as f64 + within) / groups.len() as f64;
        keys.retain(|listed| !is_sealed(listed));
        let lengths = keys.iter().filter_map(|it| Some(u64::from(it.value.as_ref()?.length)));
        let bytes = lengths.sum::<u64>() + page_bytes;
        Ok(Some(Advance::Moved { keys: keys.len(), bytes, share }))
    }

    /// Each key comes with the size of its pages. A large one moves alone, and small ones together.
    async fn move_paged(
        &mut self,
        mut keys: &[(&Key, u64)],
        catalog: &Catalog,
    ) -> Result<(), Failure> {
        let port = self.port;
        let rate = self.bytes_per_second;
        let window_bytes = port.tuning().page_window_bytes as u64;
        while !keys.is_empty() {
            let mut room = PAGED_WINDOWS * window_bytes;
            let fitting =
                keys.iter().map_while(|(_, it)| room.checked_sub(*it).map(|rest| room = rest));
            let (together, rest) = keys.split_at(fitting.count().max(1));
            let bytes: u64 = together.iter().map(|(_, bytes)| bytes.min(&window_bytes)).sum();
            let moves = together
                .iter()
                .map(|(key, bytes)| relocate_paged(port, key, catalog.homes(key), *bytes, rate));
            let paced = port.sleep(Duration::from_secs_f64(bytes as f64 / rate as f64));
            join(join_all(moves), paced).await.0.into_iter().collect::<Result<(), _>>()?;
            self.pass.has_moved_large_value |= together.iter().any(|(_, it)| *it > window_bytes);
            keys = rest;
        }
        Ok(())
    }
}

/// Such a set has a member of every quorum.
fn all_but_f(layout: &Layout, is_member: impl Fn(&SiteId) -> bool) -> bool {
    layout.sites.iter().filter(|site| !is_member(site)).count() <= layout.faults
}

fn waiting_for(group: &Group, has_answered: impl Fn(&SiteId) -> bool) -> MoveError {
    let silent = group.sites().into_iter().filter(|site| !has_answered(site));
    MoveError::WaitingFor(silent.map(|site| group.member(site)).collect())
}

/// A page of the keys that any of enough sites hold, and where the next page begins.
async fn list_leaving(
    port: &impl OperatorPort,
    group: &Group,
    revision: u64,
    from: &Cursor,
) -> Result<(Vec<Listed>, Option<Cursor>), MoveError> {
    let question = SiteMessage::ListLeaving { revision, from: from.clone() };
    let questions = group.sites().into_iter().map(|site| (site, question.clone())).collect();
    let is_enough = |answers: &Answers| {
        group.leaving_layouts().all(|layout| all_but_f(layout, |site| answers.contains_key(site)))
    };
    let answers = port.ask(group.id, questions, is_enough).await;
    if !is_enough(&answers) {
        return Err(waiting_for(group, |site| answers.contains_key(site)));
    }
    let (mut newest, mut ends) = (BTreeMap::<Key, Listed>::new(), Vec::new());
    for answer in answers.into_values() {
        let SiteMessage::Listing { keys, next, .. } = answer else {
            return Err(Failure::Unconfirmed.into());
        };
        if let Some(Cursor::After(last)) = next {
            ends.push(last);
        }
        for listed in keys {
            if newest.get(&listed.key).is_none_or(|known| known.done < listed.done) {
                newest.insert(listed.key.clone(), listed);
            }
        }
    }
    let end = ends.into_iter().min();
    let complete = newest.into_values().filter(|it| end.as_ref().is_none_or(|end| it.key <= *end));
    Ok((complete.collect(), end.map(Cursor::After)))
}
