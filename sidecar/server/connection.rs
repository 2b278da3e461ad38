//! One client's socket: takes its requests as they come, and writes their replies.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use pando::node::quota::{Allowance, COPIES, Reservation};
use pando::protocol::command::failure::Failure;
use pando::protocol::connection::order::Request;
use pando::protocol::ids::Key;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::action::{Action, TaskKind};
use super::clients::{Addresses, Client, PushInbox};
use super::credit::{Credit, Held};
use super::input_room::InputRoom;
use super::invalidations::Invalidation;
use super::memory::{Memory, SMALL_BYTES};
use super::pipeline::Pipeline;
use super::session::{ReplyMode, Session};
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
/// A connection may run one such command at a time however short memory is.
const FREE_COMMAND_BYTES: usize = 8 * SMALL_BYTES;
const GUESSED_VALUE_BYTES: usize = 8 << 10;
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Closing with unread input resets the connection, which can take the last reply with it.
const LINGER: Duration = Duration::from_secs(1);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A request that has been handled, on its way into the pipeline.
struct Handled<'a> {
    action: Action<'a>,
    note: RequestNote,
    /// Those that the client will cache.
    cached_keys: Vec<Key>,
}

impl Handled<'_> {
    /// What its copies take while it runs, or the small values that it may read if those take more.
    /// A large value is reserved for once it is found.
    fn memory_needed<'m>(&self, memory: &'m Memory) -> (&'m Allowance, usize) {
        let (carried, keys_read) = match &self.action {
            Action::Reply(_) | Action::Close(_) => (0, 0),
            Action::Task(_) | Action::Prepare(..) => (self.note.bytes, 0),
            Action::Submit { request: Request { program, .. }, .. } => {
                (program.size(), if program.command.needs_data { program.keys.len() } else { 0 })
            }
        };
        match (keys_read * GUESSED_VALUE_BYTES).min(memory.small_reads.largest) {
            read if read > COPIES * carried => (&memory.small_reads, read),
            _ => (&memory.requests, COPIES * carried),
        }
    }
}

/// What is kept of a request until its reply.
struct RequestNote {
    command: Option<&'static str>,
    bytes: usize,
    since: Instant,
    /// `CLIENT REPLY` has the reply dropped.
    is_muted: bool,
    memory: Option<Reservation>,
}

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
    /// A request that waits for earlier ones, or for memory.
    held_back: Option<Handled<'a>>,
    /// Its place in the line for memory, once no earlier request is left to free any.
    awaited_memory: Option<BoxFuture<'a, Result<Reservation, Failure>>>,
    /// A request that is handled again once what it needs has been prepared.
    prepared: Option<Vec<Bytes>>,
    /// No request is handled until this many are answered, since what it means depends on them.
    resumes_at: u64,
    pipeline: Pipeline<'a>,
    /// One for each request in the pipeline.
    notes: VecDeque<RequestNote>,
    pushes: PushInbox,
    /// How many requests there are up to the latest read that the client will cache.
    tracked_through: u64,
    /// It waits until that many are answered. Sent before the reply to a read that it outdates, it
    /// would leave that reply in the client's cache for good.
    invalidation: Option<(Invalidation, u64)>,
    output: BytesMut,
    output_held: Held,
    input_room: InputRoom<'a>,
}

pub async fn serve_connection(
    mut socket: Box<dyn Socket>,
    addresses: Addresses,
    server: &Arc<Server>,
) -> io::Result<()> {
    let memory = &server.memory;
    memory.connections.fetch_add(1, Relaxed);
    let credit = Credit::new(Some(memory.clone()));
    let (client, pushes) = Client::new(addresses, credit.clone());
    let mut connection = Connection {
        server,
        session: Session::new(server, client),
        // However small values must be, there is room for a key.
        parser: RequestParser::new(server.config.max_value_bytes.max(BUSY_BUFFER_BYTES))
            .within(memory.max_input_bytes() - 2 * SMALL_BYTES),
        input: BytesMut::new(),
        needs_input: true,
        input_ended: false,
        read_size: IDLE_BUFFER_BYTES,
        discards_output: false,
        held_back: None,
        awaited_memory: None,
        pipeline: Pipeline::new(server, credit.clone()),
        prepared: None,
        resumes_at: 0,
        notes: VecDeque::new(),
        pushes,
        tracked_through: 0,
        invalidation: None,
        output: BytesMut::new(),
        output_held: credit.hold(0),
        input_room: InputRoom::new(memory),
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

/// Writes some of the output or, once all is written, what TLS still holds of it. Returns whether
/// there may be more to do.
async fn write_some(
    writer: &mut (impl AsyncWrite + Unpin),
    output: &mut BytesMut,
) -> io::Result<bool> {
    if output.is_empty() {
        *output = BytesMut::new();
        return writer.flush().await.map(|()| false);
    }
    writer.write_buf(output).await?;
    if !output.is_empty() {
        return Ok(true);
    }
    *output = BytesMut::new();
    // It must not wait: `select!` could cancel it after the write, and nobody would flush.
    writer.flush().now_or_never().map_or(Ok(true), |flushed| flushed.map(|()| false))
}

impl<'a> Connection<'a> {
    async fn run(&mut self, socket: &mut Box<dyn Socket>) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(socket);
        let mut needs_flush = false;
        let mut stopping = std::pin::pin!(self.server.stopping.cancelled());
        let client = self.session.client.clone();
        let mut killed = std::pin::pin!(client.killed.cancelled());
        let memory = &*self.server.memory;
        loop {
            if self.output.len() > SMALL_BYTES && memory.is_overrun() {
                return give_up("unread replies fill sidecar.memory_bytes");
            }
            self.make_progress().await;
            let is_answered =
                self.needs_input && self.pipeline.len() == 0 && self.output.is_empty();
            if self.input_ended && is_answered && !needs_flush {
                return Ok(());
            }
            let is_backed_up = self.is_backed_up();
            // Many clients write a whole pipeline before they read, and would deadlock if it were
            // not taken.
            let must_read = (self.needs_input || is_backed_up) && !self.input_ended;
            // Only a read shows that a client which is blocked on a key has gone.
            let watches_for_hangup = self.pipeline.has_tasks()
                && self.input.len() < BUSY_BUFFER_BYTES
                && !self.input_ended;
            let readable = match must_read || watches_for_hangup {
                true => self.input_room.readable(self.input.len()),
                false => 0,
            };
            let lacks_room = must_read && readable == 0;
            let awaits_room = lacks_room && self.input.len() < memory.max_input_bytes();
            let is_stalled = is_backed_up && lacks_room;
            let may_hinder_others = self.output.len() > memory.small_share()
                || is_backed_up
                || self.input_room.has_turn() && (must_read || self.pipeline.has_tasks());
            let refusals = memory.refusals();
            let will_subscribe = matches!(&self.held_back, Some(Handled { action: Action::Task(task), .. }) if task.kind == TaskKind::Subscription);
            let takes_messages = self.pipeline.lets_messages_pass() && !will_subscribe;
            if self.input.is_empty() && self.input.capacity() > self.read_size {
                self.input = BytesMut::new();
            }
            self.input.reserve(self.read_size.min(readable));
            let held = self.input.len();
            let Self {
                input, output, pipeline, pushes, session, input_room, awaited_memory, ..
            } = self;
            let mut space = input.limit(readable);
            tokio::select! {
                biased;
                () = &mut killed => return Ok(()),
                written = write_some(&mut writer, output), if needs_flush || !output.is_empty() => {
                    // What the client has sent still runs, as in Redis.
                    needs_flush = written.inspect_err(|_| self.discards_output = true).unwrap_or(false);
                }
                () = poll_fn(|cx| pipeline.poll_progress(cx)) => {}
                read = reader.read_buf(&mut space), if readable > 0 => self.drain(read, readable, &mut reader),
                () = input_room.wait(held), if awaits_room => {}
                Some(granted) = OptionFuture::from(awaited_memory.as_mut()) => self.take_memory(granted),
                Some(push) = pushes.recv(), if takes_messages => match push {
                    Some((push, _held)) => output.extend_from_slice(&session.deliver(push).unwrap_or_default()),
                    None => return give_up("its subscriber does not keep up"),
                },
                () = client.invalidations.arrived.notified(), if session.tracking.is_some() => {}
                () = async { sleep(STALL_TIMEOUT).await }, if may_hinder_others => {
                    if is_stalled {
                        return give_up("its pipeline is too long to send without reading");
                    }
                    if self.input_room.has_turn() || memory.is_crowded() || memory.refusals() > refusals {
                        return give_up("its client has stalled, and others need the memory");
                    }
                }
                () = &mut stopping, if !self.input_ended => self.input_ended = true,
            }
        }
    }

    /// Follows a read with more for as long as they fill the buffer, so that a pipeline which has
    /// arrived whole goes in one round.
    fn drain(
        &mut self,
        mut read: io::Result<usize>,
        mut readable: usize,
        reader: &mut (impl AsyncRead + Unpin),
    ) {
        let mut total = 0;
        loop {
            let Ok(bytes @ 1..) = read else {
                self.input_ended = true;
                return self.session.has_left.cancel();
            };
            total += bytes;
            self.session.input_end += bytes as u64;
            self.needs_input = false;
            self.read_size = (2 * total).clamp(IDLE_BUFFER_BYTES, BUSY_BUFFER_BYTES);
            let was_full = bytes == readable || self.input.capacity() == self.input.len();
            if !was_full || total >= DRAIN_BYTES {
                return;
            }
            readable = self.input_room.readable(self.input.len());
            if readable == 0 {
                return;
            }
            self.input.reserve(readable);
            let mut space = (&mut self.input).limit(readable);
            let Some(more) = reader.read_buf(&mut space).now_or_never() else { return };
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
                self.awaited_memory = None;
                self.prepared = None;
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
        let mut counting = None;
        while let Some(reply) = self.pipeline.pop_reply() {
            let note = self.notes.pop_front().expect("each request has one");
            let (now, counters) =
                counting.get_or_insert_with(|| (Instant::now(), self.server.stats.lock()));
            counters.sample(*now);
            counters.count_reply(note.command, *now - note.since, &reply);
            counters.input_bytes += note.bytes as u64;
            if !note.is_muted {
                counters.output_bytes += reply.len() as u64;
                self.output.extend_from_slice(&reply);
            }
        }
        drop(counting);
        if let Some(database) = self.pipeline.selected.take() {
            self.session.database = database;
            self.session.show_state(Instant::now());
        }
        self.send_invalidations();
        if self.discards_output {
            self.output.clear();
            self.session.has_left.cancel();
        }
        self.output_held.resize(self.output.len());
        // A request that is held back has left both, but not yet reserved memory of its own.
        if self.held_back.is_none() && self.prepared.is_none() {
            self.input_room.shrink(self.input.len());
            self.session.queue_room.shrink_to(self.session.queued_bytes());
        }
        self.credit.set_progress(self.pipeline.answered, !self.is_backed_up());
        self.pipeline.answered > before
    }

    fn send_invalidations(&mut self) {
        while self.session.tracking.is_some() && !self.is_backed_up() {
            if self.invalidation.is_none() {
                let next = self.session.client.invalidations.take();
                self.invalidation = next.map(|it| (it, self.tracked_through));
            }
            let is_due = |(_, after): &mut (_, u64)| *after <= self.pipeline.answered;
            let Some((invalidation, _)) = self.invalidation.take_if(is_due) else { return };
            self.output.extend_from_slice(&self.session.deliver_invalidation(invalidation));
        }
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
        while !self.needs_input && self.has_room() && self.pipeline.answered >= self.resumes_at {
            match self.held_back.take().or_else(|| self.next_request()) {
                None => {
                    self.needs_input = true;
                    self.session.libraries = None;
                }
                Some(mut handled) => {
                    if !self.pipeline.may_start(&handled.action) || !self.find_memory(&mut handled)
                    {
                        return self.held_back = Some(handled);
                    }
                    self.start(handled);
                }
            }
        }
    }

    /// Returns whether the request has what it needs. If not, it waits for the connection's earlier
    /// requests, and then in line with other connections.
    fn find_memory(&mut self, handled: &mut Handled) -> bool {
        let (allowance, bytes) = handled.memory_needed(&self.server.memory);
        if bytes == 0 || handled.note.memory.is_some() {
            return true;
        }
        if self.awaited_memory.is_some() {
            return false;
        }
        if bytes <= allowance.largest {
            handled.note.memory = allowance.try_reserve(bytes);
        }
        let is_alone = self.pipeline.len() == 0;
        if handled.note.memory.is_some() || is_alone && bytes <= FREE_COMMAND_BYTES {
            return true;
        }
        if is_alone {
            self.awaited_memory = Some(Box::pin(allowance.reserve(bytes)));
        }
        false
    }

    fn take_memory(&mut self, granted: Result<Reservation, Failure>) {
        self.awaited_memory = None;
        let Some(handled) = &mut self.held_back else { return };
        match granted {
            Ok(reservation) => handled.note.memory = Some(reservation),
            Err(failure) => {
                // A preparation is muted, but this answers the request itself.
                handled.note.is_muted &= !matches!(handled.action, Action::Prepare(..));
                handled.action = Action::Reply(Reply::error(failure));
            }
        }
    }

    fn start(&mut self, Handled { action, note, cached_keys }: Handled<'a>) {
        if !cached_keys.is_empty() {
            self.session.track(&cached_keys);
            self.tracked_through = self.pipeline.next_number() + 1;
        }
        let protocol = self.session.client_options.protocol;
        match action {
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
                        if summary.selects.is_some() {
                            self.resumes_at = self.pipeline.next_number() + 1;
                        }
                        self.pipeline.push_request(request, order, summary);
                    }
                    None => self.pipeline.push_reply(Reply::NilArray.encode(protocol)),
                }
            }
            Action::Task(task) => self.pipeline.push_task(task, note.bytes),
            Action::Prepare(task, args) => {
                self.pipeline.push_task(task, note.bytes);
                self.resumes_at = self.pipeline.next_number();
                self.prepared = Some(args);
            }
        }
        self.notes.push_back(note);
    }

    fn next_request(&mut self) -> Option<Handled<'a>> {
        let session = &mut self.session;
        self.parser.is_trusted = session.is_authenticated;
        let is_prepared = self.prepared.is_some();
        let request = self
            .prepared
            .take()
            .map(Ok)
            .or_else(|| self.parser.next(&mut self.input).transpose())?;
        let since = Instant::now();
        let start = session.request_end;
        if !is_prepared {
            session.request_end = session.input_end - self.input.len() as u64;
        }
        let mode = session.reply_mode;
        session.reply_mode = if mode == ReplyMode::SkipNext { ReplyMode::On } else { mode };
        let action = request
            .map_or_else(|error| Action::Close(Reply::error(error)), |args| session.handle(args));
        session.show_state(since);
        let is_muted = match (&action, session.command) {
            (Action::Prepare(..), _) => {
                session.reply_mode = mode;
                true
            }
            (_, Some(name)) if name.ends_with("subscribe") => false,
            _ => session.reply_mode != ReplyMode::On || mode == ReplyMode::SkipNext,
        };
        let bytes = (session.request_end - start) as usize;
        Some(Handled {
            action,
            cached_keys: std::mem::take(&mut session.cached_keys),
            note: RequestNote { command: session.command, bytes, since, is_muted, memory: None },
        })
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.credit.close();
        self.server.memory.connections.fetch_sub(1, Relaxed);
    }
}
