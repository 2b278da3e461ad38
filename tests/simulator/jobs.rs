//! What clients and operators ask of the front-ends.

use std::time::Duration;

use anyhow::Result;
use pando::plan::Plan;
use pando::protocol::command::port::Port;
use pando::protocol::front_end::client::Answered;
use pando::protocol::front_end::request::KeyRequest;
use pando::protocol::ids::Key;
use pando::protocol::reconfig::mover::{Advance, MoveError, Mover};
use rand::RngExt;

use crate::backup::back_up;
use crate::history::Seen;
use crate::process::Process;
use crate::register::Op;
use crate::runner::Executor;
use crate::sidecar::Sidecar;
use crate::workload::{Caller, Request};
use crate::world::World;

impl World {
    /// `None` if the front-end is down or paused.
    fn executor(&mut self, node: usize) -> Option<&mut Executor> {
        self.set_clock(node);
        let is_paused = self.nodes[node].paused_until > self.now;
        match &mut self.nodes[node].process {
            Process::FrontEnd(_, executor) if !is_paused => Some(executor),
            _ => None,
        }
    }

    pub fn all_tasks_have_ended(&self) -> bool {
        self.nodes
            .iter()
            .all(|node| !matches!(&node.process, Process::FrontEnd(_, it) if !it.is_idle()))
    }

    /// `None` if it is down or paused.
    pub fn sidecar(&mut self, node: usize) -> Option<Sidecar> {
        self.executor(node)?;
        self.nodes[node].sidecar.clone()
    }

    /// Has an operator apply a plan, unless it is busy.
    pub fn apply(&mut self, node: usize, plan: &Plan) -> Result<()> {
        let (plan, bytes_per_second) = (plan.clone(), 1 << self.rng.random_range(15..24));
        let Some(executor) = self.executor(node).filter(|executor| executor.is_idle()) else {
            return Ok(());
        };
        executor.spawn(async move |runner| {
            let mut mover = Mover::new(runner, plan, bytes_per_second);
            loop {
                match mover.advance().await {
                    Ok(Advance::Done) | Err(MoveError::Refused(_)) => return,
                    Ok(_) => {}
                    Err(_) => runner.sleep(runner.tuning().slack).await,
                }
            }
        });
        self.trace(|| format!("node {node} applies a plan"));
        self.collect(node)
    }

    pub fn back_up(&mut self, node: usize, key: Key) -> Result<()> {
        let backups = self.backups.clone();
        let Some(executor) = self.executor(node) else { return Ok(()) };
        executor.spawn(async move |runner| {
            let outcome = back_up(runner, key).await;
            backups.borrow_mut().extend(outcome);
        });
        self.collect(node)
    }

    pub fn submit(
        &mut self,
        node: usize,
        session: u64,
        pipeline: Vec<(Key, Request)>,
    ) -> Result<()> {
        if self.executor(node).is_none() {
            return Ok(());
        }
        for (key, mut request) in pipeline {
            request.id = self.seen.len();
            self.trace(|| {
                format!("node {node}: command {} {:?} on {key:?}", request.id, request.op)
            });
            let Process::FrontEnd(router, _) = &mut self.nodes[node].process else { break };
            let (id, results) = (request.id, self.results.clone());
            let finish = Box::new(move |it: Answered| results.borrow_mut().push((id, it.result)));
            let may_be_stale = request.op == Op::Get && self.rng.random_bool(self.stale_share);
            let staleness =
                Duration::from_millis(if may_be_stale { self.rng.random_range(1..400) } else { 0 });
            let mut caller = Caller::new(session, finish);
            (caller.refusals, caller.staleness) = (self.rng.random_range(0..3), staleness);
            router.submit(KeyRequest::new(key.clone(), request.command(), caller));
            let began = self.now as i64;
            self.seen.push(Seen {
                key,
                op: request.op,
                front_end: node,
                session,
                began,
                staleness: staleness.as_micros() as i64,
                result: None,
            });
        }
        self.collect(node)
    }
}
