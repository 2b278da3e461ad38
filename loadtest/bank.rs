//! Transfers between accounts, which must keep the total, and `MSET`s, which must be seen whole.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use redis::{Commands, Connection, Pipeline, RedisResult, Value, cmd, pipe};

use crate::cluster::connect;
use crate::failures::Failures;
use crate::progress::Progress;

const ACCOUNTS: usize = 5;
const TRANSFER: &str =
    "redis.call('DECRBY', KEYS[1], ARGV[1]) return redis.call('INCRBY', KEYS[2], ARGV[1])";

/// Accounts start at zero and may go below it, so the total is always zero.
pub struct Bank {
    accounts: Vec<String>,
    twins: [String; 2],
}

#[derive(Default)]
pub struct Tally {
    pub answered: u64,
    /// Those that moved money.
    pub transfers: u64,
    pub failures: Failures,
    pub violations: Vec<String>,
}

enum Answer {
    Transferred,
    /// An `MSET`, a sound audit, or a transfer that `WATCH` called off.
    Other,
    Violation(String),
}

/// By hand, since the client's own transactions hide the error that `EXEC` is answered with.
fn transfer(queued: &Pipeline, connection: &mut Connection) -> RedisResult<Answer> {
    queued.exec(connection)?;
    let replies: Value = cmd("EXEC").query(connection)?;
    Ok(if replies == Value::Nil { Answer::Other } else { Answer::Transferred })
}

impl Bank {
    pub fn new(prefix: &str) -> Self {
        let accounts = (0..ACCOUNTS).map(|number| format!("{prefix}account-{number}")).collect();
        Self { accounts, twins: ["a", "b"].map(|name| format!("{prefix}twin-{name}")) }
    }

    /// Only a transfer counts as progress.
    pub fn run_client(
        &self,
        url: &str,
        mut rng: StdRng,
        progress: &mut Progress,
        tally: &Mutex<Tally>,
    ) {
        while !progress.is_over() {
            // A failure may leave a watch behind, so each gets a new connection.
            let Ok(mut connection) = connect(url) else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            while !progress.is_over() {
                let began = Instant::now();
                let result = self.act(&mut connection, &mut rng);
                let mut tally = tally.lock().expect("no holder panics");
                match result {
                    Ok(Answer::Transferred) => {
                        tally.transfers += 1;
                        progress.wrote(began);
                    }
                    Ok(Answer::Other) => {}
                    Ok(Answer::Violation(violation)) => tally.violations.push(violation),
                    Err(error) => {
                        match error.code() {
                            Some("TRYAGAIN") => tally.failures.tryagain += 1,
                            Some("UNKNOWN") => tally.failures.unknown += 1,
                            _ if error.is_io_error() => tally.failures.broken += 1,
                            _ => {
                                let violation = format!("a transaction was answered with {error}");
                                return tally.violations.push(violation);
                            }
                        }
                        break;
                    }
                }
                tally.answered += 1;
            }
        }
    }

    fn act(&self, connection: &mut Connection, rng: &mut StdRng) -> RedisResult<Answer> {
        let first = rng.random_range(0..ACCOUNTS);
        let pair = [first, (first + rng.random_range(1..ACCOUNTS)) % ACCOUNTS]
            .map(|it| &self.accounts[it]);
        let amount: i64 = rng.random_range(1..1_000_000);
        match rng.random_range(0..6) {
            0 => cmd("EVAL")
                .arg(TRANSFER)
                .arg(2)
                .arg(&pair)
                .arg(amount)
                .exec(connection)
                .map(|()| Answer::Transferred),
            1 => transfer(
                pipe().cmd("MULTI").decr(pair[0], amount).incr(pair[1], amount),
                connection,
            ),
            2 => {
                cmd("WATCH").arg(&pair).exec(connection)?;
                let balances: [Option<i64>; 2] = connection.mget(&pair)?;
                let [from, to] = balances.map(Option::unwrap_or_default);
                transfer(
                    pipe().cmd("MULTI").set(pair[0], from - amount).set(pair[1], to + amount),
                    connection,
                )
            }
            3 => connection
                .mset(&self.twins.each_ref().map(|key| (key, amount)))
                .map(|()| Answer::Other),
            _ => Ok(self.audit(connection)?.map_or(Answer::Other, Answer::Violation)),
        }
    }

    /// What is wrong, if anything.
    pub fn audit(&self, connection: &mut Connection) -> RedisResult<Option<String>> {
        let numbers: Vec<Option<i64>> =
            cmd("MGET").arg(&self.accounts).arg(&self.twins).query(connection)?;
        let (balances, twins) = numbers.split_at(ACCOUNTS);
        let is_sound = balances.iter().flatten().sum::<i64>() == 0 && twins[0] == twins[1];
        Ok((!is_sound).then(|| {
            format!("half a transaction was seen: accounts {balances:?}, twins {twins:?}")
        }))
    }

    pub fn close(&self, connection: &mut Connection) -> RedisResult<()> {
        cmd("DEL").arg(&self.accounts).arg(&self.twins).exec(connection)
    }
}
