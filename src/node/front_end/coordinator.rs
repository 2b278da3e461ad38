//! A front-end's coordinator, on a thread of its own so that programs hold up no socket or vote.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_blocking, spawn_local};
use tracing::Span;

use super::handle::{FrontEndHandle, InternalClient};
use super::leaders::PeerVersions;
use crate::node::event_counters::EventCounters;
use crate::node::quota::{Allowance, COPIES};
use crate::protocol::clock_check::Now;
use crate::protocol::command::batch::Command;
use crate::protocol::command::failure::Failure;
use crate::protocol::command::machine::Machine;
use crate::protocol::command::port::Port;
use crate::protocol::event::ProtocolEvent;
use crate::protocol::front_end::client::Answered;
use crate::protocol::ids::Key;
use crate::protocol::pages::cache::PageCache;
use crate::protocol::transaction::coordinator::Coordinator;
use crate::protocol::transaction::inquiry::{Finding, Inquiry};
use crate::protocol::transaction::intent::LeaderId;
use crate::protocol::transaction::job::{Doubt, JobOutcome};
use crate::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use crate::protocol::transaction::port::CoordinatorPort;
use crate::protocol::transaction::program::Program;
use crate::protocol::transaction::routes::Routes;
use crate::protocol::tuning::Tuning;
use crate::transport::channel::Sender;
use crate::transport::wire::{Frame, RelayRequest};

/// Each may run a script, with all the memory that one may take.
const MAX_PROGRAM_THREADS: usize = 8;
const IDLE_POLL: Duration = Duration::from_millis(10);

enum Work {
    Execute(Vec<Program>, oneshot::Sender<JobOutcome>),
    Settle(Vec<Doubt>, oneshot::Sender<Result<(), Failure>>),
    /// A sidecar's request with its number, and the way back.
    Lead(u64, LeaderRequest, Sender),
    AwaitIdle(oneshot::Sender<()>),
}

/// The way in to a coordinator, which stops when all of these are dropped.
///
/// Its queue needs no bound of its own: connections bound what they have in flight, and a leader
/// turns jobs back at once when it has too many.
#[derive(Clone)]
pub struct CoordinatorHandle {
    pub routes: Arc<Routes>,
    /// Once it is set, rounds reserve their memory from it.
    pub memory: Arc<OnceLock<Arc<Allowance>>>,
    work: mpsc::UnboundedSender<Work>,
}

impl CoordinatorHandle {
    pub(crate) fn start<C: InternalClient>(
        front_end: FrontEndHandle<C>,
        machine: Arc<dyn Machine>,
        page_cache: PageCache,
        leader: Option<LeaderId>,
        counters: EventCounters,
    ) -> Self {
        let (work, mut inbox) = mpsc::unbounded_channel();
        let handle = Self { routes: Arc::default(), memory: Arc::default(), work };
        let memory = handle.memory.clone();
        let routes = handle.routes.clone();
        let span = Span::current();
        // A runtime of its own, since a timer of the process's would panic once that has stopped.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .max_blocking_threads(MAX_PROGRAM_THREADS)
            .build()
            .expect("a runtime can be built");
        let serve = async move || {
            let coordinator = Coordinator::new(
                NodePort { front_end, machine, page_cache, memory, counters: counters.into() },
                leader,
                routes,
            );
            while let Some(work) = inbox.recv().await {
                spawn_local(perform(coordinator.clone(), work));
            }
        };
        std::thread::Builder::new()
            .name("coordinator".into())
            .spawn(move || span.in_scope(|| runtime.block_on(LocalSet::new().run_until(serve()))))
            .expect("a thread can be started");
        handle
    }

    /// The programs are handed over at once, and run whether or not the result is awaited.
    pub fn execute(
        &self,
        programs: Vec<Program>,
    ) -> impl Future<Output = JobOutcome> + Send + use<> {
        let (answer, outcome) = oneshot::channel();
        self.work.send(Work::Execute(programs, answer)).ok();
        async { outcome.await.unwrap_or(Err(Failure::Unconfirmed.into())) }
    }

    pub async fn settle(&self, doubts: Vec<Doubt>) -> Result<(), Failure> {
        if doubts.is_empty() {
            return Ok(());
        }
        let (answer, result) = oneshot::channel();
        self.work.send(Work::Settle(doubts, answer)).ok();
        result.await.unwrap_or(Err(Failure::TooSlow))
    }

    pub(crate) fn lead(&self, number: u64, request: LeaderRequest, sidecar: Sender) {
        self.work.send(Work::Lead(number, request, sidecar)).ok();
    }

    /// Ends once every series has been closed and cleaned up.
    pub async fn idle(&self) {
        let (answer, is_idle) = oneshot::channel();
        self.work.send(Work::AwaitIdle(answer)).ok();
        is_idle.await.ok();
    }
}

async fn perform<C: InternalClient>(coordinator: Rc<Coordinator<NodePort<C>>>, work: Work) {
    match work {
        Work::Execute(programs, answer) => {
            coordinator.port().front_end.learn_versions().await;
            answer.send(coordinator.execute(programs).await).ok();
        }
        Work::Settle(doubts, answer) => _ = answer.send(coordinator.settle(doubts).await),
        Work::Lead(number, request, sidecar) => {
            sidecar.send(&Frame::LeaderReply(number, coordinator.lead(request).await));
        }
        Work::AwaitIdle(answer) => {
            while !coordinator.is_idle() {
                coordinator.port().sleep(IDLE_POLL).await;
            }
            answer.send(()).ok();
        }
    }
}

struct NodePort<C> {
    front_end: FrontEndHandle<C>,
    machine: Arc<dyn Machine>,
    page_cache: PageCache,
    memory: Arc<OnceLock<Arc<Allowance>>>,
    counters: RefCell<EventCounters>,
}

impl<C: InternalClient> Port for NodePort<C> {
    async fn call(&self, key: Key, command: Command) -> Result<Bytes, Failure> {
        self.front_end.call(key, command).await
    }

    async fn sleep(&self, span: Duration) {
        self.front_end.sleep(span).await;
    }

    fn now(&self) -> Now {
        self.front_end.now()
    }

    fn tuning(&self) -> &Tuning {
        self.front_end.tuning()
    }
}

impl<C: InternalClient> CoordinatorPort for NodePort<C> {
    async fn submit(&self, key: Key, command: Command) -> Answered {
        self.front_end.submit_one(key, command).await
    }

    fn count(&self, event: ProtocolEvent) {
        self.counters.borrow_mut().count(event);
    }

    fn has_rounds(&self) -> bool {
        self.front_end.peer_versions() == PeerVersions::AllHaveRounds
    }

    fn patience(&self) -> Duration {
        self.front_end.patience()
    }

    fn queueing_time(&self) -> Duration {
        self.front_end.link_state.borrow().queueing_time
    }

    fn leaders(&self) -> Vec<LeaderId> {
        self.front_end.link_state.borrow().leaders.iter().map(|leader| leader.id).collect()
    }

    fn ask(
        &self,
        leader: LeaderId,
        request: LeaderRequest,
    ) -> impl Future<Output = Option<LeaderReply>> {
        let link_state = self.front_end.link_state.borrow();
        let replica = link_state.leaders.iter().find(|it| it.id == leader).map(|it| it.replica);
        self.front_end.queries.ask_leader(replica, request)
    }

    async fn inquire(&self, inquiry: &Inquiry) -> Result<Finding, Failure> {
        let queries = &self.front_end.queries;
        Ok(match inquiry {
            Inquiry::Receivers(channel) => {
                let counts = queries.relay(RelayRequest::Publish(channel.clone().into(), None));
                Finding::Receivers(counts.await?.iter().map(|(_, count)| count).sum())
            }
            Inquiry::Keys(search) => Finding::Keys(queries.search(search).await?.into()),
        })
    }

    fn machine(&self) -> Arc<dyn Machine> {
        self.machine.clone()
    }

    fn page_cache(&self) -> PageCache {
        self.page_cache.clone()
    }

    async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        spawn_blocking(work).await.expect("a panic stops the process")
    }

    fn max_reserved_bytes(&self) -> usize {
        self.memory.get().map_or(usize::MAX, |allowance| allowance.largest / COPIES)
    }

    async fn reserve(&self, bytes: usize) -> Result<Box<dyn Any>, Failure> {
        let Some(allowance) = self.memory.get() else { return Ok(Box::new(())) };
        Ok(Box::new(allowance.reserve(COPIES * bytes).await?))
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        spawn_local(task);
    }

    fn random(&self) -> u64 {
        rand::random()
    }
}
