//! Frames over one connection. Small ones share a stream, in order. Each large one gets a stream of
//! its own, at a lower priority, so that it holds up no small one. Large ones go oldest first, so
//! that on a slow link the first can travel on while the others are still arriving.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BytesMut};
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::AsyncReadExt;
use tokio::runtime::Handle;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use super::backlog::Backlog;
use super::frame_queue::{FrameQueue, QUEUED_BYTES, SMALL_FRAME_BYTES};
use super::network::Network;
use super::tls::credentials::{LARGE_IN_FLIGHT_BYTES, STREAM_WINDOW_BYTES};
use super::wire::{self, Frame, LENGTH_BYTES, MAX_FRAME_BYTES};
use crate::plan::Epoch;
use crate::protocol::queueing::Queueing;

/// Dropping it closes the connection.
pub struct Channel {
    sender: Sender,
    small: RecvStream,
    buffer: BytesMut,
    /// How much of the small stream has been taken from the buffer.
    read_bytes: u64,
    pieces: Vec<u8>,
    large: JoinSet<Result<Option<Delivery>>>,
    inbound_budget: Arc<Semaphore>,
}

pub struct Delivery {
    pub frames: Vec<Frame>,
    /// To be held until the frames are handled.
    pub budget: Option<OwnedSemaphorePermit>,
}

#[derive(Clone)]
pub struct Sender(Arc<Outbox>);

struct Outbox {
    connection: Connection,
    /// That of the group. A site takes it from the first frame.
    epoch: OnceLock<Epoch>,
    /// The newest wire version that both ends speak.
    version: AtomicU8,
    runtime: Handle,
    small: Mutex<FrameQueue>,
    has_small: Notify,
    large_bytes: AtomicUsize,
    large_window: Semaphore,
    backlog: Mutex<Backlog>,
}

impl Channel {
    pub(super) fn new(
        connection: Connection,
        streams: (SendStream, RecvStream),
        epoch: Option<Epoch>,
        network: &Network,
    ) -> Self {
        let outbox = Arc::new(Outbox {
            connection,
            epoch: epoch.map_or_else(OnceLock::new, OnceLock::from),
            version: AtomicU8::new(1),
            runtime: Handle::current(),
            small: Mutex::default(),
            has_small: Notify::new(),
            large_bytes: AtomicUsize::new(0),
            large_window: Semaphore::new(LARGE_IN_FLIGHT_BYTES as usize),
            backlog: Mutex::default(),
        });
        tokio::spawn(outbox.clone().write_small(streams.0));
        tokio::spawn(outbox.clone().read_reports());
        Self {
            sender: Sender(outbox),
            small: streams.1,
            buffer: BytesMut::new(),
            read_bytes: 0,
            pieces: Vec::new(),
            large: JoinSet::new(),
            inbound_budget: network.inbound_budget.clone(),
        }
    }

    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    pub fn connection(&self) -> &Connection {
        &self.sender.0.connection
    }

    /// Settles on the newest wire version that the peer speaks too, and returns it.
    pub(super) fn negotiate(&self, peers_newest: u8) -> u8 {
        self.sender.0.version.store(peers_newest.min(wire::VERSION), Ordering::Relaxed);
        self.version()
    }

    pub fn version(&self) -> u8 {
        self.sender.0.version.load(Ordering::Relaxed)
    }

    /// Tells the peer how far this end has read, and of `queueing`. To be called at every
    /// [`super::backlog::CHECK_INTERVAL`].
    pub(crate) fn report(&self, queueing: Queueing) {
        let report = self.sender.0.backlog().report(self.read_bytes, queueing);
        if let Some(bytes) = report.and_then(|report| postcard::to_stdvec(&report).ok()) {
            // An older peer takes none.
            self.connection().send_datagram(bytes.into()).ok();
        }
    }

    fn take_small(&mut self) -> Result<Option<Frame>> {
        loop {
            match self.take_one()? {
                Some(Frame::Piece { bytes, is_last }) => {
                    self.pieces.extend_from_slice(&bytes);
                    ensure!(self.pieces.len() <= MAX_FRAME_BYTES, "an oversized frame");
                    if is_last {
                        return wire::decode(
                            self.sender.0.epoch(),
                            &std::mem::take(&mut self.pieces),
                        )
                        .map(Some);
                    }
                }
                other => return Ok(other),
            }
        }
    }

    fn take_one(&mut self) -> Result<Option<Frame>> {
        let Some(length) = self.buffer.first_chunk() else { return Ok(None) };
        let end = LENGTH_BYTES + u32::from_be_bytes(*length) as usize;
        ensure!(end <= SMALL_FRAME_BYTES, "an oversized frame");
        let Some(content) = self.buffer.get(LENGTH_BYTES..end) else { return Ok(None) };
        let epoch =
            self.sender.0.epoch.get_or_init(|| wire::epoch_of(content).unwrap_or(Epoch::FIRST));
        let frame = wire::decode(*epoch, content)?;
        self.buffer.advance(end);
        self.read_bytes += end as u64;
        Ok(Some(frame))
    }

    /// The next small frame, for a greeting.
    pub(super) async fn greeting(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = self.take_small()? {
                return Ok(frame);
            }
            read_some(&mut self.small, &mut self.buffer).await?;
        }
    }

    /// The frames that have arrived. Nothing is lost if the call is cancelled.
    pub async fn receive(&mut self) -> Result<Delivery> {
        loop {
            let frames: Vec<Frame> =
                std::iter::from_fn(|| self.take_small().transpose()).collect::<Result<_>>()?;
            if !frames.is_empty() {
                return Ok(Delivery { frames, budget: None });
            }
            let connection = &self.sender.0.connection;
            let epoch = self.sender.0.epoch();
            tokio::select! {
                read = read_some(&mut self.small, &mut self.buffer) => read?,
                stream = connection.accept_uni() => {
                    self.large.spawn(read_large(stream?, epoch, self.inbound_budget.clone()));
                }
                Some(joined) = self.large.join_next() => {
                    if let Some(delivery) = joined?? {
                        return Ok(delivery);
                    }
                }
            }
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.connection().close(0u32.into(), b"");
    }
}

async fn read_some(stream: &mut RecvStream, buffer: &mut BytesMut) -> Result<()> {
    buffer.reserve(16 << 10);
    ensure!(stream.read_buf(buffer).await? > 0, "the peer closed the connection");
    Ok(())
}

/// `None` if the stream breaks off, which the small stream will report if it matters.
async fn read_large(
    mut stream: RecvStream,
    epoch: Epoch,
    budget: Arc<Semaphore>,
) -> Result<Option<Delivery>> {
    let Ok(length) = stream.read_u32().await else { return Ok(None) };
    ensure!(length as usize <= MAX_FRAME_BYTES, "an oversized frame");
    let budget = Some(budget.acquire_many_owned(length).await?);
    let mut content = vec![0; length as usize];
    if stream.read_exact(&mut content).await.is_err() {
        return Ok(None);
    }
    Ok(Some(Delivery { frames: vec![wire::decode(epoch, &content)?], budget }))
}

impl Sender {
    pub(super) fn epoch(&self) -> Epoch {
        self.0.epoch()
    }

    /// How long the frames for the peer wait.
    pub(super) fn outbound_queueing(&self) -> Queueing {
        let stats = self.0.connection.stats();
        let now = Instant::now();
        let mut backlog = self.0.backlog();
        backlog.note_progress(stats.udp_tx.bytes.saturating_sub(stats.path.lost_bytes), now);
        backlog.outbound(stats.path.rtt, now)
    }

    /// The worse of that and of what the peer reports.
    pub(super) fn queueing(&self) -> Queueing {
        let inbound = self.0.backlog().inbound(Instant::now());
        inbound.max(self.outbound_queueing())
    }

    /// Whether the peer is recent enough for rounds.
    pub fn reads_rounds(&self) -> bool {
        self.0.version.load(Ordering::Relaxed) >= wire::ROUNDS_VERSION
    }

    pub fn send_catalog(&self, network: &Network) {
        self.send_in_order(&Frame::Catalog(Box::new((*network.catalog()).clone())));
    }

    /// For a frame whose loss the peer has to learn of, which it does when the connection ends.
    pub fn send_in_order_or_close(&self, frame: &Frame) {
        if !self.queue_in_order(frame) {
            self.0.connection.close(0u32.into(), b"too much is waiting to be sent");
        }
    }

    /// Keeps even a large frame in order with the small ones, and holds them up for it.
    pub fn send_in_order(&self, frame: &Frame) {
        self.queue_in_order(frame);
    }

    /// Returns false if the queue is full.
    fn queue_in_order(&self, frame: &Frame) -> bool {
        if !self.0.peer_reads(frame) {
            return true;
        }
        let whole = wire::encode(self.0.epoch(), frame);
        if whole.len() <= SMALL_FRAME_BYTES {
            return self.0.queue_small(&whole);
        }
        let pieces = whole[LENGTH_BYTES..].chunks(SMALL_FRAME_BYTES / 2);
        let last = pieces.len() - 1;
        let frames = pieces.enumerate().map(|(index, piece)| {
            wire::encode(
                self.0.epoch(),
                &Frame::Piece { bytes: piece.to_vec().into(), is_last: index == last },
            )
        });
        self.0.queue_small(&frames.collect::<Vec<_>>().concat())
    }

    /// Never blocks, and may be called from any thread. A frame that the peer cannot read is
    /// simplified, or else dropped.
    pub fn send(&self, frame: &Frame) {
        let outbox = &self.0;
        if !outbox.peer_reads(frame) {
            if let Frame::Protocol(message) = frame
                && let Some(message) = message.simplified()
            {
                self.send(&Frame::Protocol(message));
            }
            return;
        }
        if let Some(bytes) = outbox.queue_unless_large(frame)
            && outbox.large_bytes.load(Ordering::Relaxed) < QUEUED_BYTES
        {
            let length = bytes.len();
            let shared = outbox.clone();
            outbox.large_bytes.fetch_add(length, Ordering::Relaxed);
            let number = outbox.backlog().add_large(Instant::now());
            outbox.runtime.spawn(async move {
                // A failure is the connection's, and its reader reports it.
                shared.write_large(bytes, number).await.ok();
                shared.backlog().remove_large(number);
                shared.large_bytes.fetch_sub(length, Ordering::Relaxed);
            });
        }
    }
}

impl PartialEq for Sender {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Outbox {
    fn epoch(&self) -> Epoch {
        self.epoch.get().copied().unwrap_or(Epoch::FIRST)
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().expect("no holder panics")
    }

    async fn read_reports(self: Arc<Self>) {
        while let Ok(datagram) = self.connection.read_datagram().await {
            if let Ok(report) = postcard::from_bytes(&datagram) {
                self.backlog().hear(report, Instant::now());
            }
        }
    }

    fn peer_reads(&self, frame: &Frame) -> bool {
        frame.version() <= self.version.load(Ordering::Relaxed)
    }

    /// Queues a small frame. A large one comes back encoded.
    fn queue_unless_large(&self, frame: &Frame) -> Option<Vec<u8>> {
        let mut queue = self.small.lock().expect("no holder panics");
        let was_empty = queue.len() == 0;
        let large = queue.push_unless_large(|chunk| wire::append(self.epoch(), frame, chunk));
        if was_empty && large.is_none() {
            self.has_small.notify_one();
        }
        large
    }

    fn queue_small(&self, frames: &[u8]) -> bool {
        let has_room = self.small.lock().expect("no holder panics").push(frames);
        self.has_small.notify_one();
        has_room
    }

    async fn write_small(self: Arc<Self>, mut stream: SendStream) -> Result<()> {
        stream.set_priority(1)?;
        let peer_reports = self.connection.max_datagram_size().is_some();
        let mut length = 0;
        loop {
            tokio::select! {
                () = self.has_small.notified() => {}
                _ = self.connection.closed() => return Ok(()),
            }
            let queued = std::mem::take(&mut *self.small.lock().expect("no holder panics"));
            length += queued.len() as u64;
            if peer_reports {
                self.backlog().add_small(length, Instant::now());
            }
            stream.write_all_chunks(&mut queued.into_chunks()).await?;
        }
    }

    async fn write_large(&self, bytes: Vec<u8>, number: u64) -> Result<()> {
        let share = bytes.len().min(STREAM_WINDOW_BYTES as usize) as u32;
        let _window = self.large_window.acquire_many(share).await?;
        let mut stream = self.connection.open_uni().await?;
        stream.set_priority(-i32::try_from(number).unwrap_or(i32::MAX))?;
        stream.write_chunk(bytes.into()).await?;
        stream.finish()?;
        stream.stopped().await.context("the frame was not acknowledged")?;
        Ok(())
    }
}
