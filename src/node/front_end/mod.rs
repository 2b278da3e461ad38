//! A running front-end.

pub mod call;
mod coordinator;
mod forecast;
pub mod handle;
mod leaders;
pub mod listing;
pub mod observer;
pub mod queries;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use metrics::gauge;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::{Instrument, info, warn};

use super::driver::{Driver, EVENTS, TICK};
use super::event_counters::EventCounters;
use super::gauges::Gauges;
use crate::clock::CheckedClock;
use crate::plan::SiteId;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::machine::Machine;
use crate::protocol::command::port::{self, Port};
use crate::protocol::command::step::Step;
use crate::protocol::command::step_reply::StepReply;
use crate::protocol::front_end::request::KeyRequest;
use crate::protocol::front_end::router::Router;
use crate::protocol::ids::{GroupId, Incarnation, Key, Peer};
use crate::protocol::message::Message;
use crate::protocol::pages::attachment::Attachment;
use crate::protocol::reconfig::key_move::relocate;
use crate::protocol::transaction::intent::LeaderId;
use crate::protocol::transaction::job::{Doubt, Failed, JobOutcome, ProgramReply};
use crate::protocol::transaction::program::Program;
use crate::protocol::tuning::Tuning;
use crate::transport::dial::{LinkEvent, LinkNews};
use crate::transport::local::Local;
use crate::transport::network::Network;
use crate::transport::tls::identity::Role;
use crate::transport::wire::{Frame, SidecarReport};
use coordinator::CoordinatorHandle;
use forecast::Forecast;
use handle::{FrontEndEvent, FrontEndHandle, InternalClient};
use leaders::{LinkState, PeerVersions, rank};
use observer::Observer;
use queries::Queries;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Dropping it stops the front-end.
pub struct FrontEndNode<C> {
    pub port: FrontEndHandle<C>,
    pub queries: Arc<Queries>,
    pub observer: Arc<Observer>,
    pub coordinator: CoordinatorHandle,
    ready: watch::Receiver<bool>,
    _tasks: JoinSet<()>,
}

impl<C: InternalClient> FrontEndNode<C> {
    /// `role` is any but a site's.
    pub fn start(network: Network, role: Role, tuning: Tuning, machine: Arc<dyn Machine>) -> Self {
        let catalog = network.catalog();
        let region = network.region.clone();
        let leader = (role == Role::Leader).then(|| LeaderId::of(&region));
        let region = leader.is_none().then_some(region);
        let incarnation = Incarnation(rand::random());
        let router = Router::new(catalog, region, tuning.clone(), machine.clone(), incarnation);
        let (link_state, link_states) = watch::channel(LinkState::default());
        let (events, inbox) = mpsc::channel(EVENTS);
        let (is_ready, ready) = watch::channel(false);
        let observer = Arc::new(Observer::default());
        let queries = Arc::new(Queries::new(network.clone(), tuning.deadline));
        let port = FrontEndHandle {
            queries: queries.clone(),
            link_state: link_states,
            events,
            tuning,
            started: Instant::now(),
            clock: network.clock.clone(),
        };
        let coordinator = CoordinatorHandle::start(
            port.clone(),
            machine,
            router.page_cache.clone(),
            leader,
            EventCounters::new(&network.region, role),
        );
        let mut core = FrontEndLoop {
            port: port.clone(),
            gauges: Gauges::new(network.clone(), role),
            network,
            role,
            router,
            drivers: BTreeMap::new(),
            is_ready,
            link_state,
            outdated: BTreeSet::new(),
            forecast: Forecast::default(),
            observer: observer.clone(),
        };
        core.link_groups();
        let mut tasks = JoinSet::new();
        tasks.spawn(core.run(inbox).in_current_span());
        Self { port, queries, observer, coordinator, ready, _tasks: tasks }
    }

    /// Commands that are submitted together share their batches and reads where they can.
    pub async fn submit(&self, requests: Vec<KeyRequest<C>>) {
        self.port.events.send(FrontEndEvent::Submit(requests)).await.ok();
    }

    /// Runs the programs in order, in one batch if they have one key and else in one round. Returns
    /// the replies to the first of them; the others were not run.
    pub async fn run_in_order(&self, programs: &[Program]) -> JobOutcome {
        let keys = &programs[0].keys;
        if let [key] = &keys[..]
            && programs.iter().all(|program| program.keys == *keys)
            && !self.coordinator.routes.has(key)
        {
            let mut requests = Vec::<KeyRequest<C>>::new();
            let mut answers = Vec::new();
            for Program { command, .. } in programs {
                let (client, answer) = C::internal(requests.first().map(|it| &it.client));
                requests.push(KeyRequest::new(key.clone(), command.clone(), client));
                answers.push(answer);
            }
            self.submit(requests).await;
            let results = join_all(answers).await.into_iter().map(|it| it.result);
            let results: Vec<_> = results.collect();
            let failures = || results.iter().filter_map(|result| result.as_ref().err().copied());
            let replies = results.iter().map_while(|it| it.clone().ok()).map(ProgramReply::OnKey);
            let replies: Vec<ProgramReply> = replies.collect();
            // A reply that follows a failure cannot be passed on, so its effect is in doubt too.
            let unreported = programs.iter().zip(&results).skip(replies.len());
            let is_in_doubt = |(program, result): (&Program, &Result<Bytes, Failure>)| {
                program.command.writes
                    && result.as_ref().map_or_else(|it| it.may_be_applied(), |_| true)
            };
            if unreported.into_iter().any(is_in_doubt) {
                let doubt = Some(Doubt::OnKey(key.clone()));
                return Err(Failed { failure: Failure::Unconfirmed, doubt });
            }
            match failures().next().filter(|_| replies.is_empty()) {
                None => return Ok(replies),
                Some(Failure::NeedsCoordinator) => {}
                Some(failure) => return Err(failure.into()),
            }
        }
        self.coordinator.execute(programs.to_vec()).await
    }

    /// See [`FrontEndHandle::allows_paging`]. This waits a while for that to be known.
    pub async fn learn_if_paging_is_allowed(&self) -> bool {
        self.port.learn_versions().await;
        self.port.allows_paging()
    }

    /// Runs a step on one key, by way of the coordinator if an intent is on it.
    pub async fn step(&self, key: &Key, step: Step) -> Result<StepReply, Failure> {
        self.step_with_pages(key, step, &Attachment::default()).await
    }

    pub async fn step_with_pages(
        &self,
        key: &Key,
        step: Step,
        attachment: &Attachment,
    ) -> Result<StepReply, Failure> {
        let command = attachment.to_command(step.clone());
        let is_stopped = |reply: &StepReply| match step {
            Step::Peek { .. } => !matches!(reply, StepReply::Holds(..) | StepReply::HoldsPaged(..)),
            _ => false,
        };
        if !self.coordinator.routes.has(key) {
            match self
                .port
                .call(key.clone(), command.clone())
                .await
                .and_then(|it| port::decode(&it))
            {
                Err(Failure::NeedsCoordinator) => {}
                Ok(reply) if is_stopped(&reply) => {}
                result => return result,
            }
        }
        let program = Program { keys: vec![key.clone()], command };
        let replies = self.coordinator.execute(vec![program]).await.map_err(|it| it.failure)?;
        port::decode(&replies.into_iter().next().ok_or(Failure::Unconfirmed)?.into_bytes())
    }

    /// Whether the front-end reaches its quorums.
    pub fn ready(&self) -> watch::Receiver<bool> {
        self.ready.clone()
    }
}

pub fn why_unready(clock: &CheckedClock) -> String {
    clock.trouble().unwrap_or("too few sites are reachable for a quorum".into())
}

struct FrontEndLoop<C> {
    port: FrontEndHandle<C>,
    network: Network,
    role: Role,
    router: Router<C>,
    drivers: BTreeMap<GroupId, Driver>,
    is_ready: watch::Sender<bool>,
    link_state: watch::Sender<LinkState>,
    /// The sites that are too old for rounds, or have a peer that is.
    outdated: BTreeSet<(GroupId, SiteId)>,
    gauges: Gauges,
    forecast: Forecast,
    observer: Arc<Observer>,
}

impl<C: InternalClient> FrontEndLoop<C> {
    async fn run(mut self, mut inbox: mpsc::Receiver<FrontEndEvent<C>>) {
        let [mut ticks, mut report] = [TICK, REPORT_INTERVAL].map(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        report.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut events = Vec::new();
        let mut catalogs = self.network.catalog_changes();
        let mut verdict = None;
        loop {
            let mut is_tick = false;
            let alarm = self.router.next_alarm().map(|due| self.port.started + due);
            tokio::select! {
                _ = inbox.recv_many(&mut events, EVENTS) => {}
                _ = ticks.tick(), if !self.router.is_idle() => is_tick = true,
                _ = report.tick() => {
                    self.send_report();
                    self.update_link_state();
                }
                _ = catalogs.changed() => {}
                () = async { sleep_until(alarm.unwrap_or_else(Instant::now).into()).await }, if alarm.is_some() => {}
            }
            let now = self.port.now();
            self.router.set_time(now);
            if verdict.replace(now.verdict) != Some(now.verdict) {
                self.assess();
            }
            let catalog = self.network.catalog();
            if catalog.revision > self.router.catalog().revision {
                if self.role == Role::Sidecar {
                    info!(epoch = catalog.newest().epoch.0, stage = ?catalog.stage, "following the agreed plan");
                }
                self.router.adopt(catalog);
                self.link_groups();
            }
            events.drain(..).for_each(|event| self.handle(event));
            if is_tick {
                self.router.tick();
            }
            self.flush();
        }
    }

    fn link_groups(&mut self) {
        for group in self.router.catalog().clone().groups() {
            let driver = self.drivers.entry(group.id).or_insert_with(|| {
                let incarnation = self.router.groups[&group.id].env.incarnation();
                let local = Local::new(self.network.clone(), self.role, group, incarnation);
                self.port.queries.join(local.clone());
                Driver::new(local)
            });
            for site in driver.link(group, &self.port.events) {
                self.on_link(LinkEvent { group: group.id, site, news: LinkNews::State(None) });
            }
        }
        self.assess();
    }

    fn flush(&mut self) {
        self.router.flush();
        self.drivers.retain(|group, driver| {
            let front_end = self.router.groups.get_mut(group);
            let is_kept = front_end.map(|front_end| driver.deliver(&mut front_end.env)).is_some();
            if !is_kept {
                self.port.queries.leave(*group);
            }
            is_kept
        });
        for relocation in self.router.relocations.drain(..) {
            let port = self.port.clone();
            tokio::spawn(async move {
                let succeeded = relocate(&port, &relocation.key, relocation.homes).await.is_ok();
                port.events.send(FrontEndEvent::Finished(relocation, succeeded)).await.ok();
            });
        }
    }

    fn handle(&mut self, event: FrontEndEvent<C>) {
        match event {
            FrontEndEvent::Submit(requests) => {
                requests.into_iter().for_each(|request| self.router.submit(request));
            }
            FrontEndEvent::Finished(relocation, succeeded) => {
                self.router.finished(relocation, succeeded)
            }
            FrontEndEvent::Link(event) => self.on_link(event),
        }
    }

    fn on_link(&mut self, LinkEvent { group, site, news }: LinkEvent) {
        let (Some(front_end), Some(driver)) =
            (self.router.groups.get_mut(&group), self.drivers.get_mut(&group))
        else {
            return;
        };
        match news {
            LinkNews::Frames(delivery) => {
                let mut has_news = false;
                for frame in delivery.frames {
                    match frame {
                        Frame::Protocol(message @ Message::Key(..)) => {
                            front_end.receive(Peer::Site(site), message)
                        }
                        Frame::Heartbeat(heartbeat) => {
                            let plan = &driver.local.plan;
                            self.forecast.note(plan.region(site), plan, &heartbeat.round_trips);
                        }
                        Frame::HasOutdatedPeers(has_any) => {
                            has_news |= match has_any {
                                true => self.outdated.insert((group, site)),
                                false => self.outdated.remove(&(group, site)),
                            };
                        }
                        Frame::Measure { seconds } => {
                            if let Some(asker) = driver.local.sender(Peer::Site(site)) {
                                self.observer.measure(seconds, asker, &self.network);
                            }
                        }
                        other => self.port.queries.receive((group, site), other),
                    }
                }
                if has_news {
                    self.update_link_state();
                }
            }
            LinkNews::Queueing(queueing) => {
                front_end.env.note_queueing(site, queueing);
                self.update_link_state();
            }
            LinkNews::State(round_trip) => {
                // A link that has been ended may still have news in the queue.
                let round_trip = round_trip.filter(|_| driver.links.contains_key(&site));
                let before = std::mem::replace(&mut driver.round_trips[site.index()], round_trip);
                front_end.set_link(site, round_trip);
                if driver.local.sender(Peer::Site(site)).is_some_and(|it| !it.reads_rounds()) {
                    self.outdated.insert((group, site));
                }
                self.port.queries.set_link((group, site), round_trip);
                if before.is_some() != round_trip.is_some() {
                    self.assess();
                }
            }
        }
    }

    /// To be called whenever the sites that are needed or reachable, or the trust in the clock, have changed.
    fn assess(&mut self) {
        let spare = self.router.spare_sites();
        let links = self.drivers.iter().map(|(group, driver)| (*group, &driver.round_trips));
        if self.role != Role::Leader {
            self.gauges.publish(self.router.catalog(), Some(spare), links);
        }
        self.update_link_state();
        match (self.is_ready.send_replace(spare >= 0), spare >= 0) {
            _ if self.role != Role::Sidecar => {}
            (false, true) => info!("the quorums are in reach"),
            (true, false) => warn!("{}", why_unready(&self.network.clock)),
            _ => {}
        }
    }

    fn update_link_state(&mut self) {
        let reaches = |(group, site): (GroupId, SiteId)| {
            self.drivers.get(&group).is_some_and(|it| it.round_trips[site.index()].is_some())
        };
        let has_quorums = self.router.spare_sites() >= 0;
        // Older nodes that are out of reach cannot harm an intent. To decide one they would need
        // quorums of older sites, and these overlap the ones that are in reach.
        let peers = if self.outdated.iter().any(|replica| reaches(*replica)) {
            PeerVersions::SomeOutdated
        } else if has_quorums || self.link_state.borrow().peers == PeerVersions::AllHaveRounds {
            PeerVersions::AllHaveRounds
        } else {
            PeerVersions::Unknown
        };
        let mut leaders = rank(self.router.catalog(), &self.forecast, reaches);
        leaders.retain(|_| has_quorums);
        let LinkState { peers: earlier_peers, outdated_at, .. } = *self.link_state.borrow();
        let is_outdated = [peers, earlier_peers].contains(&PeerVersions::SomeOutdated);
        self.link_state.send_replace(LinkState {
            peers,
            outdated_at: is_outdated.then(Instant::now).or(outdated_at),
            patience: self.router.patience(),
            queueing_time: self.router.queueing_time(),
            leaders,
        });
        if self.role == Role::Sidecar {
            gauge!("pando_rounds_enabled", "region" => self.network.region.to_string())
                .set(u8::from(peers == PeerVersions::AllHaveRounds));
        }
    }

    fn send_report(&mut self) {
        if self.role == Role::Leader {
            return;
        }
        let [read, write] = self.observer.medians();
        let region = &self.network.region;
        for Driver { local, round_trips, .. } in
            self.drivers.values().filter(|_| self.role == Role::Sidecar)
        {
            let report = Frame::SidecarReport(SidecarReport {
                round_trips: round_trips.clone(),
                read,
                write,
            });
            let senders = local.plan.site_ids().filter_map(|site| local.sender(Peer::Site(site)));
            senders.for_each(|sender| sender.send(&report));
            if self.router.catalog().group(local.group).is_some_and(|group| !group.is_arriving) {
                self.forecast.note(region, &local.plan, round_trips);
            }
        }
        let latency = self.forecast.predict(self.router.catalog().settled(), region);
        let classes =
            [("read", latency.map(|it| it.read_ms)), ("write", latency.map(|it| it.write_ms))];
        for (class, ms) in classes {
            gauge!("pando_predicted_latency_seconds", "region" => region.to_string(), "class" => class)
                .set(ms.map_or(f64::NAN, |ms| ms / 1000.0));
        }
    }
}
