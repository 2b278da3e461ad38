//! A light Redis client for the rows that send transactions, pipelines and blocking pops.

use std::fmt::{Display, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::BytesMut;
use redis_protocol::resp2::decode::decode_bytes_mut;
use redis_protocol::resp2::types::BytesFrame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::load::Address;

/// A call fails after this long, so that every row ends even if the store hangs.
pub const PATIENCE: Duration = Duration::from_secs(10);
const READ_BYTES: usize = 4 << 10;

/// Commands that are sent together.
#[derive(Default)]
pub struct Pipeline {
    encoded: String,
    commands: usize,
}

impl Pipeline {
    /// Each line is a command, with spaces between its arguments.
    pub fn of(lines: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut pipeline = Self::default();
        for line in lines {
            pipeline.push(&line.as_ref().split(' ').collect::<Vec<_>>());
        }
        pipeline
    }

    pub fn multi(lines: impl IntoIterator<Item = String>) -> Self {
        Self::of(["MULTI".into()].into_iter().chain(lines).chain(["EXEC".into()]))
    }

    pub fn push(&mut self, command: &[&str]) {
        write!(self.encoded, "*{}\r\n", command.len()).expect("a string takes all");
        for argument in command {
            write!(self.encoded, "${}\r\n{argument}\r\n", argument.len())
                .expect("a string takes all");
        }
        self.commands += 1;
    }
}

/// Connects when it is first used, and again after a failure that leaves replies outstanding.
pub struct Connection {
    host_and_port: String,
    socket: Option<TcpStream>,
    input: BytesMut,
}

impl Connection {
    pub fn to(address: &Address) -> Self {
        Self { host_and_port: address.host_and_port.clone(), socket: None, input: BytesMut::new() }
    }

    pub async fn command(&mut self, line: impl Display) -> Result<BytesFrame> {
        Ok(self.call(&Pipeline::of([line.to_string()])).await?.remove(0))
    }

    pub async fn call(&mut self, pipeline: &Pipeline) -> Result<Vec<BytesFrame>> {
        self.call_within(PATIENCE, pipeline).await
    }

    /// Fails if any reply is an error.
    pub async fn call_within(
        &mut self,
        limit: Duration,
        pipeline: &Pipeline,
    ) -> Result<Vec<BytesFrame>> {
        let exchange = async {
            self.send(pipeline).await?;
            let mut replies = Vec::new();
            for _ in 0..pipeline.commands {
                replies.push(self.receive().await?.context("the sidecar hung up")?);
            }
            Ok(replies)
        };
        let silence = |_| Err(anyhow!("no reply in {} s", limit.as_secs()));
        let replies = timeout(limit, exchange).await.unwrap_or_else(silence);
        let replies = replies.inspect_err(|_| self.disconnect())?;
        replies.into_iter().map(refuse_errors).collect()
    }

    pub async fn send(&mut self, pipeline: &Pipeline) -> Result<()> {
        if self.socket.is_none() {
            let socket = TcpStream::connect(&self.host_and_port).await?;
            socket.set_nodelay(true)?;
            self.socket = Some(socket);
        }
        Ok(self.socket()?.write_all(pipeline.encoded.as_bytes()).await?)
    }

    /// `None` once the sidecar has hung up. Cancelling it loses nothing.
    pub async fn receive(&mut self) -> Result<Option<BytesFrame>> {
        loop {
            let decoded = decode_bytes_mut(&mut self.input).ok().context("a malformed reply")?;
            if let Some((reply, ..)) = decoded {
                return Ok(Some(reply));
            }
            // Growing in proportion keeps a long reply from being parsed too often.
            self.input.reserve(READ_BYTES.max(self.input.len()));
            let socket = self.socket.as_mut().context("not connected")?;
            if socket.read_buf(&mut self.input).await? == 0 {
                ensure!(self.input.is_empty(), "the sidecar hung up in the middle of a reply");
                return Ok(None);
            }
        }
    }

    /// Tells the sidecar that the client is leaving. Replies can still be received.
    pub async fn stop_sending(&mut self) -> Result<()> {
        Ok(self.socket()?.shutdown().await?)
    }

    fn disconnect(&mut self) {
        self.socket = None;
        self.input.clear();
    }

    fn socket(&mut self) -> Result<&mut TcpStream> {
        self.socket.as_mut().context("not connected")
    }
}

pub fn refuse_errors(reply: BytesFrame) -> Result<BytesFrame> {
    match reply {
        BytesFrame::Error(message) => bail!("{}", &*message),
        reply => Ok(reply),
    }
}

/// An integer, or a string of digits. `None` stands for nil.
pub fn number(reply: &BytesFrame) -> Result<Option<u64>> {
    match reply {
        BytesFrame::Null => Ok(None),
        BytesFrame::Integer(number) => Ok(Some((*number).try_into()?)),
        BytesFrame::BulkString(digits) => Ok(Some(str::from_utf8(digits)?.parse()?)),
        _ => bail!("{reply:?} is no number"),
    }
}

/// An array of numbers, with zero for nil.
pub fn numbers(reply: &BytesFrame) -> Result<Vec<u64>> {
    let BytesFrame::Array(items) = reply else { bail!("{reply:?} is no array") };
    items.iter().map(|item| Ok(number(item)?.unwrap_or(0))).collect()
}
