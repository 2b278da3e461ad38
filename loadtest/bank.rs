//! Transfers between accounts, which must keep the total, and `MSET`s, which must be seen whole.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use redis::{Commands, Connection, Pipeline, RedisResult, cmd, pipe};

use crate::cluster::connect;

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
    pub violations: Vec<String>,
}

/// By hand, since the client's own transactions hide the error that `EXEC` is answered with.
fn exec(queued: &Pipeline, connection: &mut Connection) -> RedisResult<()> {
    queued.exec(connection)?;
    cmd("EXEC").exec(connection)
}

impl Bank {
    pub fn new(prefix: &str) -> Self {
        let accounts = (0..ACCOUNTS).map(|number| format!("{prefix}account-{number}")).collect();
        Self { accounts, twins: ["a", "b"].map(|name| format!("{prefix}twin-{name}")) }
    }

    pub fn run_client(&self, url: &str, mut rng: StdRng, is_over: impl Fn() -> bool) -> Tally {
        let mut tally = Tally::default();
        while !is_over() {
            // A failure may leave a watch behind, so each gets a new connection.
            let Ok(mut connection) = connect(url) else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            while !is_over() {
                match self.act(&mut connection, &mut rng) {
                    Ok(violation) => tally.violations.extend(violation),
                    Err(error)
                        if error.is_io_error()
                            || matches!(error.code(), Some("TRYAGAIN" | "UNKNOWN")) =>
                    {
                        break;
                    }
                    Err(error) => {
                        tally.violations.push(format!("a transaction was answered with {error}"));
                        return tally;
                    }
                }
                tally.answered += 1;
            }
        }
        tally
    }

    fn act(&self, connection: &mut Connection, rng: &mut StdRng) -> RedisResult<Option<String>> {
        let first = rng.random_range(0..ACCOUNTS);
        let pair = [first, (first + rng.random_range(1..ACCOUNTS)) % ACCOUNTS]
            .map(|it| &self.accounts[it]);
        let amount: i64 = rng.random_range(1..1_000_000);
        match rng.random_range(0..6) {
            0 => cmd("EVAL").arg(TRANSFER).arg(2).arg(&pair).arg(amount).exec(connection),
            1 => exec(pipe().cmd("MULTI").decr(pair[0], amount).incr(pair[1], amount), connection),
            2 => {
                cmd("WATCH").arg(&pair).exec(connection)?;
                let balances: [Option<i64>; 2] = connection.mget(&pair)?;
                let [from, to] = balances.map(Option::unwrap_or_default);
                exec(
                    pipe().cmd("MULTI").set(pair[0], from - amount).set(pair[1], to + amount),
                    connection,
                )
            }
            3 => connection.mset(&self.twins.each_ref().map(|key| (key, amount))),
            _ => return self.audit(connection),
        }
        .map(|()| None)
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
