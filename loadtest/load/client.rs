//! One client of either kind of store, with one operation in flight.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::address::{Address, Protocol};
use super::etcd::Etcd;
use super::mix::Operation;
use super::resp::Redis;

const PATIENCE: Duration = Duration::from_secs(20);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);

pub enum Answer {
    Done,
    Conflict,
}

/// An error that the store sent, which leaves the connection usable.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

/// Connects as each store's own clients do: Redis clients each have a connection, and etcd's share.
pub struct Dialler {
    address: Address,
    shared: Mutex<Option<Etcd>>,
}

enum Connection {
    Redis(Redis),
    Etcd(Etcd),
}

pub struct Client {
    dialler: Rc<Dialler>,
    connection: Option<Connection>,
}

impl Dialler {
    pub fn new(address: &Address) -> Self {
        Self { address: address.clone(), shared: Mutex::default() }
    }

    async fn dial(&self) -> Result<Connection> {
        let Address { protocol, host_and_port, .. } = &self.address;
        let connection = patiently(async {
            if *protocol == Protocol::Redis {
                return Redis::connect(&self.address).await.map(Connection::Redis);
            }
            let mut shared = self.shared.lock().await;
            let etcd = match shared.take().filter(Etcd::is_open) {
                Some(etcd) => etcd,
                None => Etcd::connect(host_and_port).await?,
            };
            Ok(Connection::Etcd(shared.insert(etcd).clone()))
        });
        let store = if *protocol == Protocol::Redis { "a Redis server" } else { "etcd" };
        connection.await.with_context(|| {
            format!("cannot connect to {host_and_port}; check that {store} listens there")
        })
    }
}

impl Client {
    pub async fn connect(dialler: Rc<Dialler>) -> Result<Self> {
        Ok(Self { connection: Some(dialler.dial().await?), dialler })
    }

    pub async fn perform(&mut self, operation: &Operation) -> Result<Answer> {
        self.with_connection(async |connection| connection.perform(operation).await).await
    }

    /// Has all the writes in flight at once.
    pub async fn write_all(&mut self, pairs: &[(Bytes, Bytes)]) -> Result<()> {
        self.with_connection(async |connection| match connection {
            Connection::Redis(redis) => redis.set_all(pairs).await,
            Connection::Etcd(etcd) => {
                try_join_all(pairs.iter().map(|(key, value)| etcd.put(key, value))).await.map(drop)
            }
        })
        .await
    }

    async fn with_connection<T>(
        &mut self,
        action: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            broken => {
                sleep(REDIAL_PAUSE).await;
                broken.insert(Box::pin(self.dialler.dial()).await?)
            }
        };
        let result = patiently(action(connection)).await;
        if result.as_ref().is_err_and(|error| !error.is::<Refusal>()) {
            self.connection = None;
        }
        result
    }
}

impl Connection {
    async fn perform(&mut self, operation: &Operation) -> Result<Answer> {
        match operation {
            Operation::Read(key) => drop(self.read(key).await?),
            Operation::Write(key, value) => self.write(key, value).await?,
            Operation::ReadThenWrite(key, value) => {
                self.read(key).await?;
                self.write(key, value).await?;
            }
            Operation::ReadThenSwap(key, new) => {
                let old = self.read(key).await?;
                let swapped = match self {
                    Self::Redis(redis) => redis.swap(key, &old, new).await?,
                    Self::Etcd(etcd) => etcd.swap(key, Some(old), new).await?,
                };
                return Ok(if swapped { Answer::Done } else { Answer::Conflict });
            }
            Operation::Increment(key) => match self {
                Self::Redis(redis) => redis.increment(key).await?,
                Self::Etcd(etcd) => etcd.increment(key).await?,
            },
        }
        Ok(Answer::Done)
    }

    /// A miss is an error, since it is cheaper than the read that was to be measured.
    async fn read(&mut self, key: &Bytes) -> Result<Bytes> {
        let value = match self {
            Self::Redis(redis) => redis.get(key).await?,
            Self::Etcd(etcd) => etcd.get(key).await?,
        };
        value.ok_or_else(|| Refusal(format!("the key {} is missing", key.escape_ascii())).into())
    }

    async fn write(&mut self, key: &Bytes, value: &Bytes) -> Result<()> {
        match self {
            Self::Redis(redis) => redis.set(key, value).await,
            Self::Etcd(etcd) => etcd.put(key, value).await,
        }
    }
}

async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(PATIENCE, work).await.map_err(|_| anyhow!("no answer in {PATIENCE:?}"))?
}
