//! Clients that race transactions, blocking pops and pipelines on families of lists, and write down
//! all that they see.

mod log;
mod mix;
mod wire;

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::rngs::StdRng;
use redis::{Connection, RedisResult};

use crate::cluster::{connect, wait_until};
use crate::history::may_set_expiry;
use crate::lists::{Key, Op, Order, is_strictly_serializable, is_strictly_serializable_under};
use crate::progress::Progress;
use log::{Departure, Log};
use mix::{KEYS_PER_FAMILY, Mix};
use wire::{Form, Outcome, Request};

const KEYS_AT_ONCE: usize = 500;

pub struct ListWorkload {
    prefix: String,
    order: Order,
    began: Instant,
    log: Mutex<Log>,
}

/// A connection, with what the checker needs to know its order.
struct Client {
    connection: Connection,
    id: u64,
    requests_sent: u64,
    is_broken: bool,
}

impl Client {
    fn connect(url: &str) -> RedisResult<Self> {
        let connection = connect(url)?;
        Ok(Self { connection, id: rand::random(), requests_sent: 0, is_broken: false })
    }
}

impl ListWorkload {
    pub fn new(prefix: &str, order: Order) -> Self {
        Self { prefix: prefix.into(), order, began: Instant::now(), log: Mutex::default() }
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().expect("no holder panics")
    }

    pub fn run_client(&self, url: &str, mut rng: StdRng, progress: &mut Progress) {
        while !progress.is_over() {
            let Ok(mut client) = Client::connect(url) else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            while !progress.is_over() && !client.is_broken {
                // Release 0.1 can expire a key in the middle of a transaction.
                let with_expiry = self.order == Order::Connection && may_set_expiry();
                let batch =
                    Mix { rng: &mut rng, last_element: &mut self.log().last_element, with_expiry }
                        .batch();
                let family = self.log().choose_family(&batch);
                let requests: Vec<_> = batch.iter().map(|request| (family, request)).collect();
                let began = Instant::now();
                let were_answered = self.exchange(&mut client, &requests);
                self.log().release(family, &batch);
                // The other writes may have found nothing to change.
                let appends = |it: &Request| it.ops.iter().any(|op| matches!(op, Op::Append(..)));
                if batch.iter().zip(were_answered).any(|(it, answered)| answered && appends(it)) {
                    progress.wrote(began);
                }
                if !client.is_broken {
                    self.delete_an_old_family(&mut client);
                }
            }
        }
    }

    /// Reads it first, so that the deletion hides no lost write.
    fn delete_an_old_family(&self, client: &mut Client) {
        let Some(family) = self.log().take_family_to_delete() else { return };
        let keys = 0..KEYS_PER_FAMILY;
        let read = Request { form: Form::Multi, ops: keys.clone().map(Op::Read).collect() };
        let delete = Request::plain(Op::Delete(keys.collect()));
        if ![read, delete].iter().all(|it| self.exchange(client, &[(family, it)]) == [true]) {
            self.log().undeleted.push_front(family);
        }
    }

    /// Adds one more answered call for each key to its family's history.
    pub fn call_on_every_key(&self, url: &str, op: fn(Key) -> Op) -> Result<()> {
        let families = 0..self.log().families.len();
        let requests: Vec<_> = (0..KEYS_PER_FAMILY).map(|key| Request::plain(op(key))).collect();
        let all: Vec<_> =
            families.flat_map(|family| requests.iter().map(move |it| (family, it))).collect();
        for chunk in all.chunks(KEYS_AT_ONCE) {
            let mut left = chunk.to_vec();
            wait_until("every list answers", || {
                let Ok(mut client) = Client::connect(url) else { return false };
                let mut were_answered = self.exchange(&mut client, &left).into_iter();
                left.retain(|_| were_answered.next() == Some(false));
                left.is_empty()
            })?;
        }
        Ok(())
    }

    /// Prints each history that no order explains.
    pub fn violations(&self) -> Result<Vec<String>> {
        let log = self.log();
        let mut violations = log.surprises.clone();
        for (family, history) in log.families.iter().enumerate() {
            let is_sound = match self.order {
                Order::Connection => is_strictly_serializable(&history.calls),
                Order::Key => is_strictly_serializable_under(self.order, &history.calls),
            };
            if !is_sound {
                let name = self.family_prefix(family);
                eprintln!("the history of {name}*: {}", serde_json::to_string(&history.calls)?);
                violations.push(format!("the lists {name}* are not strictly serializable"));
            }
        }
        Ok(violations)
    }

    /// Sends requests to their families in one pipeline, and records what becomes of them. Returns
    /// which were answered.
    fn exchange(&self, client: &mut Client, requests: &[(usize, &Request)]) -> Vec<bool> {
        let encoded = requests.iter().map(|(family, it)| it.encode(&self.family_prefix(*family)));
        let bytes: Vec<u8> = encoded.flatten().collect();
        let began = self.now();
        client.is_broken = client.connection.send_packed_command(&bytes).is_err();
        let mut were_answered = Vec::new();
        for &(family, request) in requests {
            let outcome = if client.is_broken {
                Outcome::Broken
            } else {
                request.receive(&mut client.connection, &self.family_prefix(family))
            };
            let ended = self.now();
            client.is_broken = matches!(outcome, Outcome::Broken);
            client.requests_sent += 1;
            were_answered.push(matches!(outcome, Outcome::Answered(_)));
            let departure =
                Departure { began, connection: client.id, position: client.requests_sent };
            self.log().record((family, request), departure, (ended, outcome));
        }
        were_answered
    }

    fn family_prefix(&self, family: usize) -> String {
        format!("{}list-{family}-", self.prefix)
    }

    fn now(&self) -> i64 {
        self.began.elapsed().as_nanos() as i64
    }
}
