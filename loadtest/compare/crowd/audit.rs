//! Whether the keys that a crowd leaves behind show each of its transactions once and whole.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::{Action, Attempt, Crowd, Mix};
use crate::compare::connection::{Connection, Pipeline, number, numbers};
use crate::compare::sheet::Sheet;
use crate::load::{Address, block_on};

const READS_AT_ONCE: usize = 500;

struct FinalState {
    /// The ids of the jobs, the oldest first.
    queue: Vec<u64>,
    /// The id in each `job:N` that exists, by N.
    hashes: HashMap<u64, u64>,
    jobs: u64,
    events: u64,
    is_registered: bool,
}

impl Crowd {
    /// Counts whatever is wrong among the sheet's errors.
    pub fn audit(&self, sheet: &mut Sheet, label: &str, address: &Address) -> Result<()> {
        let mut connection = Connection::to(address);
        let state = block_on(async {
            Ok(match self.read_final_state(&mut connection).await {
                // Transactions whose clients gave up may still have been at work.
                Err(_) => self.read_final_state(&mut connection).await,
                state => state,
            })
        })?;
        let faults = match state {
            Ok(state) => self.faults(&state),
            Err(error) => vec![format!("cannot read the final state: {error:#}")],
        };
        if faults.is_empty() {
            let count = self.enqueues().filter(|(_, attempt)| attempt.error.is_none()).count();
            sheet.note(format!(
                "{label}: {count} acknowledged transactions, each applied once and whole"
            ));
        }
        sheet.count_errors(&format!("{label}, the final state"), &faults);
        Ok(())
    }

    fn enqueues(&self) -> impl Iterator<Item = (u64, &Attempt)> {
        self.attempts.iter().filter_map(|attempt| match attempt.action {
            Action::Enqueue { id } => Some((id, attempt)),
            _ => None,
        })
    }

    async fn read_final_state(&self, connection: &mut Connection) -> Result<FinalState> {
        let prefix = &self.prefix;
        let mut queue = numbers(&connection.command(format!("LRANGE {prefix}q 0 -1")).await?)?;
        queue.reverse();
        // Ids and the script's numbers both count up from 1, so this covers every hash.
        let names: Vec<u64> = (1..=self.enqueues().count() as u64).collect();
        let mut hashes = HashMap::new();
        for chunk in names.chunks(READS_AT_ONCE) {
            let reads =
                Pipeline::of(chunk.iter().map(|name| format!("HGET {prefix}job:{name} id")));
            for (name, reply) in chunk.iter().zip(connection.call(&reads).await?) {
                hashes.extend(number(&reply)?.map(|id| (*name, id)));
            }
        }
        let mut count =
            async |line| anyhow::Ok(number(&connection.command(line).await?)?.unwrap_or(0));
        let jobs = count(format!("GET {prefix}jobs")).await?;
        let events = count(format!("GET {prefix}events")).await?;
        let is_registered = count(format!("SCARD {prefix}queues")).await? == 1;
        let length = count(format!("LLEN {prefix}q")).await?;
        ensure!(length == queue.len() as u64, "the queue is still changing");
        Ok(FinalState { queue, hashes, jobs, events, is_registered })
    }

    fn faults(&self, state: &FinalState) -> Vec<String> {
        let mut faults = Vec::new();
        let mut copies = HashMap::<u64, u64>::new();
        state.queue.iter().for_each(|id| *copies.entry(*id).or_default() += 1);
        for (id, attempt) in self.enqueues() {
            let copies = copies.get(&id).copied().unwrap_or(0);
            if !(attempt.least_effects()..=attempt.most_effects()).contains(&copies) {
                let answer = attempt.error.as_deref().unwrap_or("acknowledged");
                faults.push(format!("job {id} ({answer}) is in the queue {copies} times"));
            }
        }
        let name = |(id, place)| (if self.mix == Mix::Script { place } else { id }, id);
        let expected: HashMap<u64, u64> = state.queue.iter().copied().zip(1..).map(name).collect();
        let length = state.queue.len() as u64;
        if state.hashes != expected || state.is_registered != (length > 0) {
            faults.push("the hashes or the set of queues do not match the queue".into());
        }
        if self.mix != Mix::Multi && state.jobs != length {
            faults.push(format!("{} jobs were counted, and {length} queued", state.jobs));
        }
        if self.mix == Mix::Mixed {
            let increments = self.attempts.iter().filter(|it| it.action == Action::Increment);
            let least = length + increments.clone().map(Attempt::least_effects).sum::<u64>();
            let most = length + increments.map(Attempt::most_effects).sum::<u64>();
            if !(least..=most).contains(&state.events) {
                faults.push(format!("a counter is at {}, not {least} to {most}", state.events));
            }
        }
        faults
    }
}

impl Attempt {
    fn least_effects(&self) -> u64 {
        self.error.is_none().into()
    }

    fn most_effects(&self) -> u64 {
        self.error.as_ref().is_none_or(|error| !error.starts_with("TRYAGAIN")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Job 1 was acknowledged, job 2 refused, and job 3 has an unknown outcome.
    fn is_sound(queue: &[u64], hashes: &[u64]) -> bool {
        let errors = [None, Some("TRYAGAIN".into()), Some("UNKNOWN".into())];
        let attempts = errors.into_iter().zip(1..).map(|(error, id)| Attempt {
            region: 0,
            span: Default::default(),
            error,
            action: Action::Enqueue { id },
        });
        let crowd = Crowd { mix: Mix::Multi, prefix: String::new(), attempts: attempts.collect() };
        let state = FinalState {
            queue: queue.to_vec(),
            hashes: hashes.iter().map(|id| (*id, *id)).collect(),
            jobs: 0,
            events: 0,
            is_registered: !queue.is_empty(),
        };
        crowd.faults(&state).is_empty()
    }

    #[test]
    fn lost_doubled_refused_and_partial_transactions_are_faults() {
        assert!(is_sound(&[1], &[1]) && is_sound(&[3, 1], &[1, 3]));
        assert!(!is_sound(&[], &[]) && !is_sound(&[1, 1], &[1]) && !is_sound(&[1, 2], &[1, 2]));
        assert!(!is_sound(&[1, 3], &[1]) && !is_sound(&[1], &[1, 3]));
    }
}
