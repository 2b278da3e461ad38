//! Runs what a front-end does in several commands: transactions, errands and changes of plan.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use pando::mover::{Answers, Console, run_errand};
use pando::plan::SiteId;
use pando::protocol::{
    Catalog, Command, Errand, GroupId, Key, Message, Now, Output, Peer, Router, SiteMessage,
    Tuning, Uid,
};
use pando::transaction::Port;

use crate::workload::{Caller, Reply};

/// It dies with its front-end.
pub struct Clerk {
    pub desk: Rc<Desk>,
    tasks: Vec<Pin<Box<dyn Future<Output = ()>>>>,
}

pub struct Desk {
    tuning: Tuning,
    now: Cell<Now>,
    catalog: RefCell<Arc<Catalog>>,
    last_number: Cell<u64>,
    calls: RefCell<Vec<(Key, Command, Caller)>>,
    finished: RefCell<Vec<(Errand, bool)>>,
    questions: RefCell<Vec<(GroupId, SiteId, Message)>>,
    answers: RefCell<BTreeMap<Uid, Answers>>,
}

impl Desk {
    fn next_number(&self) -> u64 {
        self.last_number.replace(self.last_number.get() + 1) + 1000
    }

    pub fn receive(&self, from: SiteId, tag: Uid, answer: SiteMessage) {
        self.answers.borrow_mut().get_mut(&tag).map(|answers| answers.insert(from, answer));
    }
}

/// Always asks to be polled again, since a large join polls only those that do.
async fn until(condition: impl Fn() -> bool) {
    poll_fn(|context| {
        context.waker().wake_by_ref();
        if condition() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

impl Port for Desk {
    async fn call(&self, key: Key, command: Command) -> Reply {
        let reply = Rc::new(RefCell::new(None));
        let (slot, session) = (reply.clone(), self.next_number());
        let finish = Box::new(move |result| *slot.borrow_mut() = Some(result));
        self.calls.borrow_mut().push((
            key,
            command,
            Caller { session, refusals: 0, staleness: Duration::ZERO, finish },
        ));
        until(|| reply.borrow().is_some()).await;
        reply.take().unwrap()
    }

    async fn sleep(&self, span: Duration) {
        let end = self.now().monotonic + span;
        until(|| self.now().monotonic >= end).await;
    }

    fn now(&self) -> Now {
        self.now.get()
    }

    fn tuning(&self) -> &Tuning {
        &self.tuning
    }
}

impl Console for Desk {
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
        until(|| enough(&self.answers.borrow()[&tag]) || self.now().monotonic >= end).await;
        self.answers.borrow_mut().remove(&tag).unwrap()
    }
}

impl Clerk {
    pub fn new(tuning: Tuning, catalog: Arc<Catalog>) -> Self {
        let (now, last_number, calls, finished, questions, answers) = Default::default();
        let catalog = RefCell::new(catalog);
        let desk = Desk { tuning, now, catalog, last_number, calls, finished, questions, answers };
        Self { desk: Rc::new(desk), tasks: Vec::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    pub fn spawn(&mut self, task: impl AsyncFnOnce(&Desk) + 'static) {
        let desk = self.desk.clone();
        self.tasks.push(Box::pin(async move { task(&desk).await }));
    }

    pub fn set_time(&self, now: Now) {
        self.desk.now.set(now);
    }

    /// Lets the tasks and the router take turns until neither has more to do.
    pub fn work(&mut self, router: &mut Router<Caller>) {
        loop {
            router.flush();
            for errand in router.errands.drain(..) {
                self.spawn(async |desk| {
                    let succeeded = run_errand(desk, &errand).await;
                    desk.finished.borrow_mut().push((errand, succeeded));
                });
            }
            self.tasks.retain_mut(|task| {
                task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending()
            });
            let has_news = self.desk.catalog().revision > router.catalog().revision;
            router.adopt(self.desk.catalog());
            for (group, site, question) in self.desk.questions.take() {
                if let Some(front_end) = router.groups.get_mut(&group) {
                    front_end.env.outputs.push(Output::Send(Peer::Site(site), question));
                }
            }
            let (calls, finished) = (self.desk.calls.take(), self.desk.finished.take());
            if calls.is_empty() && finished.is_empty() && !has_news {
                return;
            }
            calls
                .into_iter()
                .for_each(|(key, command, caller)| router.submit(key, command, caller));
            finished.into_iter().for_each(|(errand, succeeded)| router.finished(errand, succeeded));
        }
    }
}
