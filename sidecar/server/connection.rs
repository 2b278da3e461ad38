//! One client's socket: takes its requests as they come, and writes their replies.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::action::{Action, TaskKind};
use super::credit::{Credit, Held};
use super::pipeline::Pipeline;
use super::session::{Session, SubscriberEvent};
use super::state::Server;
use super::watch;
use crate::commands::program::require_revisions;
use crate::resp::reply::Reply;
use crate::resp::request::RequestParser;

const MAX_PIPELINE: usize = 1024;
const IDLE_BUFFER_BYTES: usize = 1024;
const BUSY_BUFFER_BYTES: usize = 64 << 10;
/// How much is read at a stretch before any of it is started.
const DRAIN_BYTES: usize = 1 << 20;
/// Many clients write a whole pipeline before they read, and would deadlock if it were not taken.
const READ_AHEAD_BYTES: usize = 192 << 20;
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Closing with unread input resets the connection, which can take the last reply with it.
const LINGER: Duration = Duration::from_secs(1);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

struct Connection<'a> {
    server: &'a Server,
    session: Session<'a>,
    credit: Arc<Credit>,
    parser: RequestParser,
    input: BytesMut,
    /// `input` holds no whole request.
    needs_input: bool,
    input_ended: bool,
    read_size: usize,
    /// The socket takes no more replies.
    discards_output: bool,
    /// A request that waits for earlier ones, with its size.
    held_back: Option<(Action<'a>, usize)>,
    pipeline: Pipeline<'a>,
    subscriber_inbox: mpsc::UnboundedReceiver<SubscriberEvent>,
    output: BytesMut,
    output_held: Held,
    /// Apart from the rest, since it must not slow down the requests that it holds.
    input_held: Held,
}

pub async fn serve_connection(
    mut socket: Box<dyn Socket>,
    address: SocketAddr,
    server: &Arc<Server>,
) -> io::Result<()> {
    let credit = Credit::new(server.held_bytes.clone());
    let (subscriber_events, subscriber_inbox) = mpsc::unbounded_channel();
    let mut connection = Connection {
        server,
        session: Session::new(server, address, credit.clone(), subscriber_events),
        // However small values must be, there is room for a key.
        parser: RequestParser::new(server.config.max_value_bytes.max(BUSY_BUFFER_BYTES)),
        input: BytesMut::new(),
        needs_input: true,
        input_ended: false,
        read_size: IDLE_BUFFER_BYTES,
        discards_output: false,
        held_back: None,
        pipeline: Pipeline::new(server, credit.clone()),
        subscriber_inbox,
        output: BytesMut::new(),
        output_held: credit.hold(0),
        input_held: Credit::new(server.held_bytes.clone()).hold(0),
        credit,
    };
    connection.run(&mut socket).await?;
    drop(connection);
    let linger = if server.stopping.is_cancelled() { LINGER / 10 } else { LINGER };
    let close = async {
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    timeout(linger, close).await.ok();
    Ok(())
}

fn give_up(reason: &str) -> io::Result<()> {
    warn!("closing a connection: {reason}");
    Err(io::Error::other(reason))
}

/// Writes some of the output or, once all is written, what TLS still holds of it.
async fn write_some(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut BytesMut,
) -> io::Result<bool> {
    if output.is_empty() {
        *output = BytesMut::new();
        return writer.flush().await.map(|()| false);
    }
    writer.write_buf(output).await.map(|_| true)
}

impl Connection<'_> {
    async fn run(&mut self, socket: &mut Box<dyn Socket>) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(socket);
        let mut needs_flush = false;
        let mut stopping = std::pin::pin!(self.server.stopping.cancelled());
        loop {
            if self.credit.is_overrun(self.input.len()) {
                return give_up("all clients together hold too much memory");
            }
            self.make_progress().await;
            let is_answered =
                self.needs_input && self.pipeline.len() == 0 && self.output.is_empty();
            if self.input_ended && is_answered && !needs_flush {
                return Ok(());
            }
            let is_backed_up = self.is_backed_up();
            let is_stalled = is_backed_up && self.input.len() >= READ_AHEAD_BYTES;
            // Only a read shows that a client which is blocked on a key has gone.
            let watches_for_hangup =
                self.pipeline.has_tasks() && self.input.len() < BUSY_BUFFER_BYTES;
            let may_read = (self.needs_input || is_backed_up || watches_for_hangup)
                && !is_stalled
                && !self.input_ended;
            let will_subscribe = matches!(&self.held_back, Some((Action::Task(task), _)) if task.kind == TaskKind::Subscription);
            let takes_messages = self.pipeline.lets_messages_pass() && !will_subscribe;
            if self.input.is_empty() && self.input.capacity() > self.read_size {
                self.input = BytesMut::new();
            }
            self.input.reserve(self.read_size);
            let Self { input, output, pipeline, subscriber_inbox, session, .. } = self;
            tokio::select! {
                biased;
                written = write_some(&mut writer, output), if needs_flush || !output.is_empty() => {
                    // What the client has sent still runs, as in Redis.
                    needs_flush = written.inspect_err(|_| self.discards_output = true).unwrap_or(false);
                }
                () = poll_fn(|cx| pipeline.poll_progress(cx)) => {}
                read = reader.read_buf(input), if may_read => self.drain(read, &mut reader),
                Some(event) = subscriber_inbox.recv(), if takes_messages => match event {
                    SubscriberEvent::Message(topic, message, _held) => {
                        if let Some(bytes) = session.deliver(&topic, &message) {
                            output.extend_from_slice(&bytes);
                        }
                    }
                    SubscriberEvent::Overflow => return give_up("its subscriber does not keep up"),
                },
                () = async { sleep(STALL_TIMEOUT).await }, if is_stalled => {
                    return give_up("its pipeline is too long to send without reading");
                }
                () = &mut stopping, if !self.input_ended => self.input_ended = true,
            }
        }
    }

    /// Follows a read with more for as long as they fill the buffer, so that a pipeline which has
    /// arrived whole goes in one round.
    fn drain(&mut self, mut read: io::Result<usize>, reader: &mut (impl AsyncRead + Unpin)) {
        let mut total = 0;
        loop {
            let Ok(bytes @ 1..) = read else {
                self.input_ended = true;
                return self.session.has_left.cancel();
            };
            total += bytes;
            self.needs_input = false;
            self.read_size = (2 * total).clamp(IDLE_BUFFER_BYTES, BUSY_BUFFER_BYTES);
            if self.input.capacity() > self.input.len() || total >= DRAIN_BYTES {
                return;
            }
            self.input.reserve(BUSY_BUFFER_BYTES);
            let Some(more) = reader.read_buf(&mut self.input).now_or_never() else { return };
            read = more;
        }
    }

    /// Takes requests, starts commands and collects replies, until none of that leads to more.
    async fn make_progress(&mut self) {
        loop {
            self.collect_replies();
            if self.pipeline.is_broken
                || self.input_ended && self.session.has_left_while_blocked.is_cancelled()
            {
                self.held_back = None;
                self.needs_input = true;
                self.input_ended = true;
            }
            self.take_requests();
            // A client that does not read its replies gets no more of them made.
            let has_ended = !self.is_backed_up() && self.pipeline.advance().await;
            if !self.collect_replies() && !has_ended {
                return;
            }
        }
    }

    /// Returns whether there were any.
    fn collect_replies(&mut self) -> bool {
        let before = self.pipeline.answered;
        while let Some(reply) = self.pipeline.pop_reply() {
            self.output.extend_from_slice(&reply);
        }
        if self.discards_output {
            self.output.clear();
            self.session.has_left.cancel();
        }
        self.output_held.resize(self.output.len());
        self.input_held.resize(self.input.len() + self.session.queued_bytes());
        self.credit.set_progress(self.pipeline.answered, !self.is_backed_up());
        self.pipeline.answered > before
    }

    fn is_backed_up(&self) -> bool {
        self.output.len() >= self.credit.share()
    }

    fn has_room(&self) -> bool {
        let share = self.credit.share();
        match self.pipeline.len() {
            0 => self.output.len() < share,
            length => length < MAX_PIPELINE && self.credit.held() < share,
        }
    }

    fn take_requests(&mut self) {
        // Topping a full pipeline up one by one would send each command on a round of its own.
        if self.pipeline.len() > MAX_PIPELINE * 3 / 4 {
            return;
        }
        while !self.needs_input && self.has_room() {
            let Some((action, bytes)) = self.held_back.take().or_else(|| self.next_request())
            else {
                self.needs_input = true;
                break;
            };
            let protocol = self.session.client_options.protocol;
            match action {
                action if !self.pipeline.may_start(&action) => {
                    self.held_back = Some((action, bytes));
                    break;
                }
                Action::Reply(reply) => self.pipeline.push_reply(reply.encode(protocol)),
                Action::Close(reply) => {
                    self.pipeline.push_reply(reply.encode(protocol));
                    self.needs_input = true;
                    self.input_ended = true;
                }
                Action::Submit { mut request, order, watches, summary } => {
                    match watch::revisions(&watches) {
                        Some(revisions) => {
                            require_revisions(&mut request.program, revisions);
                            self.pipeline.push_request(request, order, summary);
                        }
                        None => self.pipeline.push_reply(Reply::NilArray.encode(protocol)),
                    }
                }
                Action::Task(task) => self.pipeline.push_task(task, bytes),
            }
        }
    }
}

impl<'a> Connection<'a> {
    fn next_request(&mut self) -> Option<(Action<'a>, usize)> {
        self.parser.is_trusted = self.session.is_authenticated;
        Some(match self.parser.next(&mut self.input).transpose()? {
            Ok(args) => {
                let bytes = args.iter().map(Bytes::len).sum();
                (self.session.handle(args), bytes)
            }
            Err(error) => (Action::Close(Reply::error(error)), 0),
        })
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.credit.close();
    }
}
