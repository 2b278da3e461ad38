//! One client: takes its requests as they come, overlaps them, and answers in order.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use pando::node::Submission;
use pando::protocol::Failure;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tracing::warn;

use super::Server;
use super::credit::{Answer, Credit, Held, Waiter};
use super::session::{Action, Session};
use crate::commands::Setting;
use crate::resp::{Protocol, Reply, RequestParser};

const MAX_PIPELINE: usize = 1024;
/// What a command in flight costs beyond its own bytes.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
const IDLE_BUFFER_BYTES: usize = 1024;
const BUSY_BUFFER_BYTES: usize = 64 << 10;
/// Many clients write a whole pipeline before they read, and would deadlock if it were not taken.
const READ_AHEAD_BYTES: usize = 192 << 20;
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Closing with unread input resets the connection, which can take the last reply with it.
const LINGER: Duration = Duration::from_secs(1);

enum Pending {
    Ready(Bytes, Held),
    InFlight { answer: oneshot::Receiver<Answer>, writes: bool, since: Instant },
}

struct Connection<'a> {
    server: &'a Server,
    session: Session,
    credit: Arc<Credit>,
    parser: RequestParser,
    input: BytesMut,
    /// `input` holds no whole request.
    needs_input: bool,
    input_ended: bool,
    pending: VecDeque<Pending>,
    /// The number of the request at the front of `pending`.
    answered: u64,
    output: BytesMut,
    output_held: Held,
    /// Apart from the rest, since it must not slow down the requests that it holds.
    input_held: Held,
}

pub async fn serve(mut socket: TcpStream, id: u64, server: &Server) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let max_value_bytes = server.config.max_value_bytes;
    let credit = Credit::new(id, server.held_bytes.clone());
    let mut connection = Connection {
        server,
        session: Session { setting: Setting { protocol: Protocol::Resp2, max_value_bytes } },
        // However small values must be, there is room for a key.
        parser: RequestParser::new(max_value_bytes.max(BUSY_BUFFER_BYTES)),
        input: BytesMut::new(),
        needs_input: true,
        input_ended: false,
        pending: VecDeque::new(),
        answered: 0,
        output: BytesMut::new(),
        output_held: credit.hold(0),
        input_held: Credit::new(id, server.held_bytes.clone()).hold(0),
        credit,
    };
    connection.run(&mut socket).await?;
    drop(connection);
    socket.shutdown().await?;
    let linger = if server.stopping.is_cancelled() { LINGER / 10 } else { LINGER };
    tokio::time::timeout(linger, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await.ok();
    Ok(())
}

impl Connection<'_> {
    async fn run(&mut self, socket: &mut TcpStream) -> io::Result<()> {
        let (mut reader, mut writer) = socket.split();
        let mut read_size = IDLE_BUFFER_BYTES;
        loop {
            self.account();
            if self.credit.is_overrun(self.input.len()) {
                warn!("closing a connection: all clients together hold too much memory");
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            self.take_requests().await;
            let is_backed_up = self.output.len() >= self.credit.share();
            let is_stalled = is_backed_up && self.input.len() >= READ_AHEAD_BYTES;
            let may_read = (self.needs_input || is_backed_up) && !is_stalled && !self.input_ended;
            if self.input_ended
                && self.needs_input
                && self.pending.is_empty()
                && self.output.is_empty()
            {
                return Ok(());
            }
            if self.input.is_empty() && self.input.capacity() > read_size {
                self.input = BytesMut::new();
            }
            self.input.reserve(read_size);
            let Self { input, output, pending, server, .. } = self;
            tokio::select! {
                biased;
                reply = poll_fn(|cx| poll_reply(pending, server, cx)) => {
                    output.extend_from_slice(&reply);
                    self.answered += 1;
                }
                written = writer.write_buf(output), if !output.is_empty() => {
                    written?;
                    if output.is_empty() {
                        *output = BytesMut::new();
                    }
                }
                read = reader.read_buf(input), if may_read => {
                    let read = read?;
                    read_size = (2 * read).clamp(IDLE_BUFFER_BYTES, BUSY_BUFFER_BYTES);
                    self.needs_input &= read == 0;
                    self.input_ended = read == 0;
                }
                () = async { tokio::time::sleep(STALL_TIMEOUT).await }, if is_stalled => {
                    warn!("closing a connection: its pipeline is too long to send without reading");
                    return Err(io::ErrorKind::TimedOut.into());
                }
                () = server.stopping.cancelled(), if may_read => self.input_ended = true,
            }
        }
    }

    fn account(&mut self) {
        self.output_held.resize(self.output.len());
        self.input_held.resize(self.input.len());
        let keeps_up = self.output.len() < self.credit.share();
        self.credit.set_next_request(keeps_up.then_some(self.answered));
    }

    fn has_room(&self) -> bool {
        let share = self.credit.share();
        if self.pending.is_empty() {
            return self.output.len() < share;
        }
        self.pending.len() < MAX_PIPELINE && self.credit.held() < share
    }

    async fn take_requests(&mut self) {
        // Topping a full pipeline up one by one would send each command on a round of its own.
        if self.pending.len() > MAX_PIPELINE * 3 / 4 {
            return;
        }
        let mut submissions = Vec::new();
        while !self.needs_input && self.has_room() {
            let action = match self.parser.next(&mut self.input) {
                Ok(Some(args)) => self.session.handle(args),
                Ok(None) => {
                    self.needs_input = true;
                    break;
                }
                Err(error) => Action::Close(Reply::error(error)),
            };
            match action {
                Action::Reply(reply) => self.queue(&reply),
                Action::Close(reply) => {
                    self.queue(&reply);
                    (self.needs_input, self.input_ended) = (true, true);
                }
                Action::Submit(key, command) => {
                    let held = self.credit.hold(command.size() + COMMAND_OVERHEAD_BYTES);
                    let (client, answer) =
                        Waiter::new(self.answered + self.pending.len() as u64, held);
                    let (writes, since) = (command.writes, Instant::now());
                    self.pending.push_back(Pending::InFlight { answer, writes, since });
                    submissions.push(Submission { key, command, client });
                }
            }
        }
        if !submissions.is_empty() {
            self.server.node.submit(submissions).await;
        }
    }

    fn queue(&mut self, reply: &Reply) {
        let bytes = reply.encode(self.session.setting.protocol);
        let held = self.credit.hold(bytes.len());
        self.pending.push_back(Pending::Ready(bytes, held));
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.credit.close();
    }
}

/// Takes the oldest request's reply off the queue, once it is there.
fn poll_reply(pending: &mut VecDeque<Pending>, server: &Server, cx: &mut Context) -> Poll<Bytes> {
    let reply = match pending.front_mut() {
        None => return Poll::Pending,
        Some(Pending::Ready(reply, _held)) => reply.clone(),
        Some(Pending::InFlight { answer, writes, since }) => {
            let answer = std::task::ready!(Pin::new(answer).poll(cx));
            let result = answer.map_or(Err(Failure::Unconfirmed), |(result, _held)| result);
            server.metrics.record(*writes, since.elapsed(), result.as_ref().err().copied());
            server.node.observe(*writes, since.elapsed());
            result.unwrap_or_else(|failure| Reply::error(failure).encode(Protocol::Resp2))
        }
    };
    pending.pop_front();
    Poll::Ready(reply)
}
