//! A Redis connection that allocates little.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::decode::decode_bytes_mut;
use redis_protocol::resp2::types::BytesFrame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::address::Address;
use super::client::Refusal;

const READ_BYTES: usize = 16 << 10;
const MAX_REPLY_BYTES: usize = 64 << 20;
const SWAP_SCRIPT: &[u8] =
    b"return redis.call('GET', KEYS[1]) == ARGV[1] and redis.call('SET', KEYS[1], ARGV[2])";

pub struct Redis {
    socket: TcpStream,
    output: Vec<u8>,
    input: BytesMut,
    /// Redis has `SET IFEQ` from 8.4. Before that it takes a script.
    has_ifeq: bool,
}

impl Redis {
    pub async fn connect(address: &Address) -> Result<Self> {
        let socket = TcpStream::connect(&address.host_and_port).await?;
        socket.set_nodelay(true)?;
        let mut redis = Self { socket, output: Vec::new(), input: BytesMut::new(), has_ifeq: true };
        if !address.credentials.is_empty() {
            let credentials = address.credentials.iter().map(Vec::as_slice);
            redis.call(&[&b"AUTH"[..]].into_iter().chain(credentials).collect::<Vec<_>>()).await?;
        }
        if address.database != 0 {
            redis.call(&[b"SELECT", address.database.to_string().as_bytes()]).await?;
        }
        match redis.call(&[b"PING"]).await {
            Err(error) if error.to_string().starts_with("NOAUTH") => {
                bail!("it wants a password; write redis://:PASSWORD@HOST:PORT")
            }
            reply => reply.map(|_| redis),
        }
    }

    pub async fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.call(&[b"GET", key]).await? {
            BytesFrame::BulkString(value) => Ok(Some(value)),
            BytesFrame::Null => Ok(None),
            _ => bail!("the reply to GET is no string"),
        }
    }

    pub async fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call(&[b"SET", key, value]).await.map(drop)
    }

    pub async fn set_all(&mut self, pairs: &[(Bytes, Bytes)]) -> Result<()> {
        pairs.iter().for_each(|(key, value)| self.queue(&[b"SET", key, value]));
        self.flush().await?;
        let mut result = Ok(());
        for _ in pairs {
            result = result.and(refuse_errors(self.receive().await?).map(drop));
        }
        result
    }

    pub async fn swap(&mut self, key: &[u8], old: &[u8], new: &[u8]) -> Result<bool> {
        if self.has_ifeq {
            match self.call(&[b"SET", key, new, b"IFEQ", old]).await {
                Err(error) if error.to_string().starts_with("ERR syntax") => self.has_ifeq = false,
                reply => return Ok(reply? != BytesFrame::Null),
            }
        }
        Ok(self.call(&[b"EVAL", SWAP_SCRIPT, b"1", key, old, new]).await? != BytesFrame::Null)
    }

    pub async fn increment(&mut self, key: &[u8]) -> Result<()> {
        self.call(&[b"INCR", key]).await.map(drop)
    }

    async fn call(&mut self, command: &[&[u8]]) -> Result<BytesFrame> {
        self.queue(command);
        self.flush().await?;
        refuse_errors(self.receive().await?)
    }

    fn queue(&mut self, command: &[&[u8]]) {
        write!(self.output, "*{}\r\n", command.len()).expect("a vector takes all");
        for argument in command {
            write!(self.output, "${}\r\n", argument.len()).expect("a vector takes all");
            self.output.extend_from_slice(argument);
            self.output.extend_from_slice(b"\r\n");
        }
    }

    async fn flush(&mut self) -> Result<()> {
        self.socket.write_all(&self.output).await?;
        self.output.clear();
        Ok(())
    }

    async fn receive(&mut self) -> Result<BytesFrame> {
        const FOREIGN: &str = "the reply is not one that Redis would give";
        loop {
            if let Some(kind) = self.input.first() {
                // No command here gets an array, and deep ones would overflow the decoder's stack.
                ensure!(*kind != b'*' && self.input.len() < MAX_REPLY_BYTES, FOREIGN);
                if let Some((frame, ..)) =
                    decode_bytes_mut(&mut self.input).ok().context(FOREIGN)?
                {
                    return Ok(frame);
                }
            }
            self.input.reserve(READ_BYTES);
            ensure!(self.socket.read_buf(&mut self.input).await? > 0, "the server hung up");
        }
    }
}

fn refuse_errors(reply: BytesFrame) -> Result<BytesFrame> {
    match reply {
        BytesFrame::Error(message) => Err(Refusal(message.to_string()).into()),
        reply => Ok(reply),
    }
}
