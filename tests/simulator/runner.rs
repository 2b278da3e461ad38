//! Runs what a front-end does in several commands: transactions, moves and changes of plan.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_channel::oneshot;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use pando::plan::SiteId;
use pando::protocol::clock_check::Now;
use pando::protocol::command::batch::Command;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::command::port::Port;
use pando::protocol::command::step::Step;
use pando::protocol::env::Output;
use pando::protocol::event::ProtocolEvent;
use pando::protocol::front_end::client::Answered;
use pando::protocol::front_end::request::KeyRequest;
use pando::protocol::front_end::router::{Relocation, Router};
use pando::protocol::ids::{GroupId, Key, Peer, Uid};
use pando::protocol::message::{Message, SiteMessage};
use pando::protocol::pages::cache::PageCache;
use pando::protocol::reconfig::catalog::Catalog;
use pando::protocol::reconfig::key_move::relocate;
use pando::protocol::reconfig::mover::{Answers, OperatorPort};
use pando::protocol::transaction::coordinator::Coordinator;
use pando::protocol::transaction::inquiry::{Finding, Inquiry};
use pando::protocol::transaction::intent::LeaderId;
use pando::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use pando::protocol::transaction::port::CoordinatorPort;
use pando::protocol::transaction::routes::Routes;
use pando::protocol::tuning::Tuning;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::workload::Caller;

/// It dies with its front-end.
pub struct Executor {
    pub runner: TaskRunner,
    pub coordinator: Rc<Coordinator<TaskRunner>>,
    tasks: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    is_woken: Arc<Flag>,
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// What passes between a sidecar and a leader. The number pairs a reply with its request.
#[derive(Clone, Debug)]
pub enum Letter {
    Request(u64, LeaderRequest),
    Reply(u64, LeaderReply),
}

pub enum Addressee {
    Leader(LeaderId),
    Node(usize),
}

#[derive(Clone)]
pub struct TaskRunner(Rc<Drawers>);

pub struct Drawers {
    pub routes: Arc<Routes>,
    pub has_rounds: Cell<bool>,
    /// The chance that a step of a series is held up on its way to the front-end, as under overload.
    pub stalls: Cell<f64>,
    pub letters: RefCell<Vec<(Addressee, Letter)>>,
    tuning: Tuning,
    machine: Arc<dyn Machine>,
    page_cache: RefCell<PageCache>,
    rng: RefCell<SmallRng>,
    now: Cell<Now>,
    patience: Cell<Duration>,
    catalog: RefCell<Arc<Catalog>>,
    leaders: RefCell<Vec<LeaderId>>,
    last_number: Cell<u64>,
    spawned: RefCell<Vec<LocalBoxFuture<'static, ()>>>,
    timers: RefCell<BTreeMap<(Duration, u64), oneshot::Sender<()>>>,
    calls: RefCell<Vec<(Key, Command, Caller)>>,
    finished: RefCell<Vec<(Relocation, bool)>>,
    questions: RefCell<Vec<(GroupId, SiteId, Message)>>,
    answers: RefCell<BTreeMap<Uid, Answers>>,
    asked: RefCell<BTreeMap<u64, (LeaderId, oneshot::Sender<LeaderReply>)>>,
}

impl std::ops::Deref for TaskRunner {
    type Target = Drawers;

    fn deref(&self) -> &Drawers {
        &self.0
    }
}

impl TaskRunner {
    pub fn next_number(&self) -> u64 {
        self.last_number.replace(self.last_number.get() + 1) + 1000
    }

    pub fn receive(&self, from: SiteId, tag: Uid, answer: SiteMessage) {
        self.answers.borrow_mut().get_mut(&tag).map(|answers| answers.insert(from, answer));
    }

    pub fn set_leaders(&self, leaders: Vec<LeaderId>) {
        self.asked.borrow_mut().retain(|_, (leader, _)| leaders.contains(leader));
        self.leaders.replace(leaders);
    }

    /// Queues the command at once.
    pub fn enqueue(
        &self,
        session: u64,
        key: Key,
        command: Command,
    ) -> impl Future<Output = Answered> + use<> {
        let (sender, answered) = oneshot::channel();
        let finish = Box::new(move |answer| _ = sender.send(answer));
        self.calls.borrow_mut().push((key, command, Caller::new(session, finish)));
        async { answered.await.unwrap() }
    }

    async fn submit_alone(&self, key: Key, command: Command) -> Answered {
        let is_series_step = matches!(command.step.as_deref(), Some(Step::Series(_)));
        if is_series_step && command.writes && self.rng.borrow_mut().random_bool(self.stalls.get())
        {
            let longest = [200, 600, 3000][self.rng.borrow_mut().random_range(0..3)];
            let stall = self.rng.borrow_mut().random_range(0..longest);
            self.sleep(Duration::from_millis(stall)).await;
        }
        self.enqueue(self.next_number(), key, command).await
    }
}

impl Port for TaskRunner {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        self.submit_alone(key, command).await.result
    }

    async fn sleep(&self, span: Duration) {
        let (sender, rung) = oneshot::channel();
        self.timers.borrow_mut().insert((self.now().monotonic + span, self.next_number()), sender);
        rung.await.unwrap();
    }

    fn now(&self) -> Now {
        self.now.get()
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

impl CoordinatorPort for TaskRunner {
    async fn submit(&self, key: Key, command: Command) -> Answered {
        self.submit_alone(key, command).await
    }

    fn count(&self, _: ProtocolEvent) {}

    fn has_rounds(&self) -> bool {
        self.has_rounds.get()
    }

    fn patience(&self) -> Duration {
        self.patience.get()
    }

    fn leaders(&self) -> Vec<LeaderId> {
        self.leaders.borrow().clone()
    }

    fn ask(
        &self,
        leader: LeaderId,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>> {
        let (number, (sender, reply)) = (self.random(), oneshot::channel());
        if self.leaders.borrow().contains(&leader) && request != LeaderRequest::Wake {
            self.asked.borrow_mut().insert(number, (leader, sender));
            let letter = Letter::Request(number, request);
            self.letters.borrow_mut().push((Addressee::Leader(leader), letter));
        }
        async { reply.await.ok() }
    }

    async fn inquire(&self, _: &Inquiry) -> Result<Finding, Failure> {
        unreachable!("no simulated program publishes or lists keys")
    }

    fn machine(&self) -> Arc<dyn Machine> {
        self.machine.clone()
    }

    fn page_cache(&self) -> PageCache {
        self.page_cache.borrow().clone()
    }

    async fn compute<T>(&self, work: impl FnOnce() -> T) -> T {
        work()
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        self.spawned.borrow_mut().push(task);
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().random()
    }
}

impl OperatorPort for TaskRunner {
    fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }

    fn announce(&self, catalog: Arc<Catalog>) {
        if catalog.revision > self.catalog().revision {
            self.catalog.replace(catalog);
        }
    }

    async fn ask(
        &self,
        group: GroupId,
        questions: Vec<(SiteId, SiteMessage)>,
        enough: impl Fn(&Answers) -> bool,
    ) -> Answers {
        let tag = Uid { serial: self.next_number(), ..Uid::default() };
        let end = self.now().monotonic + self.tuning.deadline / 4;
        let messages =
            questions.into_iter().map(|(site, it)| (group, site, Message::Site(tag, it)));
        self.questions.borrow_mut().extend(messages);
        self.answers.borrow_mut().insert(tag, Answers::new());
        while !enough(&self.answers.borrow()[&tag]) && self.now().monotonic < end {
            self.sleep(Duration::from_micros(1)).await;
        }
        self.answers.borrow_mut().remove(&tag).unwrap()
    }
}

impl Executor {
    pub fn new(
        (tuning, machine): (Tuning, Arc<dyn Machine>),
        catalog: Arc<Catalog>,
        leader: Option<LeaderId>,
        seed: u64,
    ) -> Self {
        let runner = TaskRunner(Rc::new(Drawers {
            routes: Arc::default(),
            has_rounds: Cell::new(true),
            stalls: Cell::new(0.0),
            letters: RefCell::default(),
            patience: Cell::new(tuning.slack),
            tuning,
            machine,
            page_cache: RefCell::default(),
            rng: RefCell::new(SmallRng::seed_from_u64(seed)),
            now: Cell::default(),
            catalog: RefCell::new(catalog),
            leaders: RefCell::default(),
            last_number: Cell::default(),
            spawned: RefCell::default(),
            timers: RefCell::default(),
            calls: RefCell::default(),
            finished: RefCell::default(),
            questions: RefCell::default(),
            answers: RefCell::default(),
            asked: RefCell::default(),
        }));
        Self {
            coordinator: Coordinator::new(runner.clone(), leader, runner.routes.clone()),
            runner,
            tasks: FuturesUnordered::new(),
            is_woken: Arc::new(Flag(false.into())),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    pub fn spawn(&self, task: impl AsyncFnOnce(&TaskRunner) + 'static) {
        let runner = self.runner.clone();
        self.runner.spawn(Box::pin(async move { task(&runner).await }));
    }

    pub fn set_time(&self, now: Now) {
        self.runner.now.set(now);
    }

    pub fn receive(&self, from: usize, letter: Letter) {
        match letter {
            Letter::Reply(number, reply) => {
                self.runner.asked.borrow_mut().remove(&number).map(|(_, asker)| asker.send(reply));
            }
            Letter::Request(number, request) => {
                let coordinator = self.coordinator.clone();
                self.spawn(async move |runner| {
                    let letter = Letter::Reply(number, coordinator.lead(request).await);
                    runner.letters.borrow_mut().push((Addressee::Node(from), letter));
                });
            }
        }
    }

    fn run_tasks(&mut self) {
        loop {
            let now = self.runner.now().monotonic;
            while let Some(timer) =
                self.runner.timers.borrow_mut().first_entry().filter(|it| it.key().0 <= now)
            {
                timer.remove().send(()).ok();
            }
            let spawned = self.runner.spawned.take();
            if spawned.is_empty() && !self.is_woken.0.swap(false, Ordering::Relaxed) {
                return;
            }
            self.tasks.extend(spawned);
            let waker = Waker::from(self.is_woken.clone());
            while self.tasks.poll_next_unpin(&mut Context::from_waker(&waker))
                == Poll::Ready(Some(()))
            {}
        }
    }

    /// Lets the tasks and the router take turns until neither has more to do.
    pub fn work(&mut self, router: &mut Router<Caller>) {
        self.runner.patience.set(router.patience());
        self.runner.page_cache.replace(router.page_cache.clone());
        loop {
            router.flush();
            for relocation in router.relocations.drain(..) {
                self.spawn(async |runner| {
                    let succeeded =
                        relocate(runner, &relocation.key, relocation.homes).await.is_ok();
                    runner.finished.borrow_mut().push((relocation, succeeded));
                });
            }
            self.run_tasks();
            let has_news = self.runner.catalog().revision > router.catalog().revision;
            router.adopt(self.runner.catalog());
            for (group, site, question) in self.runner.questions.take() {
                if let Some(front_end) = router.groups.get_mut(&group) {
                    front_end.env.outputs.push(Output::Send(Peer::Site(site), question));
                }
            }
            let (calls, finished) = (self.runner.calls.take(), self.runner.finished.take());
            if calls.is_empty() && finished.is_empty() && !has_news {
                return;
            }
            calls.into_iter().for_each(|(key, command, caller)| {
                router.submit(KeyRequest::new(key, command, caller))
            });
            finished.into_iter().for_each(|(moved, succeeded)| router.finished(moved, succeeded));
        }
    }
}
