//! UDP sockets for QUIC, with an optional emulated WAN beneath it.
//!
//! The dialling side delays packets in both directions, since only it knows who is at the far end.

use std::collections::BTreeMap;
use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{
    AsyncUdpSocket, Endpoint, EndpointConfig, Runtime, ServerConfig, TokioRuntime, UdpPoller,
};

use super::impairments::{Direction, EmulatedPath};

/// What one direction of an emulated link holds before it drops packets.
const LINK_BYTES: usize = 64 << 20;

pub(crate) fn socket(
    socket: UdpSocket,
    path: Option<EmulatedPath>,
) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    let socket = TokioRuntime.wrap_udp_socket(socket)?;
    let Some(path) = path else { return Ok(socket) };
    Ok(Arc::new(Delayed { socket, path, outbound: <_>::default(), inbound: <_>::default() }))
}

pub(crate) fn endpoint(
    socket: Arc<dyn AsyncUdpSocket>,
    server: Option<ServerConfig>,
) -> io::Result<Endpoint> {
    Endpoint::new_with_abstract_socket(
        EndpointConfig::default(),
        server,
        socket,
        Arc::new(TokioRuntime),
    )
}

type DueTask = (Instant, Box<dyn FnOnce() + Send>);

/// Runs `action` at `due` on a thread of its own: tokio's timers round up to a millisecond, which
/// adds up over the hops of a write.
fn at(due: Instant, action: impl FnOnce() + Send + 'static) {
    static ALARMS: LazyLock<mpsc::Sender<DueTask>> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || ring_alarms(&receiver));
        sender
    });
    ALARMS.send((due, Box::new(action))).ok();
}

fn ring_alarms(new: &mpsc::Receiver<DueTask>) {
    let mut alarms: BTreeMap<(Instant, u64), Box<dyn FnOnce() + Send>> = BTreeMap::new();
    for serial in 0.. {
        while let Some(alarm) = alarms.first_entry().filter(|it| it.key().0 <= Instant::now()) {
            alarm.remove()();
        }
        let next =
            alarms.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()));
        match new.recv_timeout(next.unwrap_or(Duration::MAX)) {
            Ok((due, action)) => drop(alarms.insert((due, serial), action)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

#[derive(Debug)]
struct Delayed {
    socket: Arc<dyn AsyncUdpSocket>,
    path: EmulatedPath,
    /// The bytes on their way out.
    outbound: Arc<Mutex<usize>>,
    inbound: Mutex<Inbound>,
}

#[derive(Debug, Default)]
struct Inbound {
    /// By when each is due, and then in the order of arrival.
    packets: BTreeMap<(Instant, u64), (RecvMeta, Vec<u8>)>,
    arrivals: u64,
    bytes: usize,
    alarm: Option<Instant>,
}

impl AsyncUdpSocket for Delayed {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let mut in_flight = self.outbound.lock().expect("no holder panics");
        let (Transmit { destination, ecn, contents, segment_size, src_ip }, now) =
            (transmit.clone(), Instant::now());
        for (delay, part) in
            self.path.carry(Direction::Out, contents, segment_size.unwrap_or(contents.len()), now)
        {
            if *in_flight >= LINK_BYTES {
                break;
            }
            *in_flight += part.len();
            let contents = part.to_vec();
            let socket = self.socket.clone();
            let outbound = self.outbound.clone();
            let segment_size = segment_size.filter(|size| *size < part.len());
            at(now + delay, move || {
                let transmit =
                    Transmit { destination, ecn, contents: &contents, segment_size, src_ip };
                // A packet that cannot be sent is lost, as on any network.
                socket.try_send(&transmit).ok();
                *outbound.lock().expect("no holder panics") -= contents.len();
            });
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let inbound = &mut *self.inbound.lock().expect("no holder panics");
        while let Poll::Ready(count) = self.socket.poll_recv(cx, buffers, metas)? {
            let now = Instant::now();
            for (buffer, meta) in buffers.iter().zip(&metas[..count]) {
                for (delay, part) in
                    self.path.carry(Direction::In, &buffer[..meta.len], meta.stride, now)
                {
                    if inbound.bytes < LINK_BYTES {
                        (inbound.bytes, inbound.arrivals) =
                            (inbound.bytes + part.len(), inbound.arrivals + 1);
                        let mut meta = *meta;
                        meta.len = part.len();
                        inbound
                            .packets
                            .insert((now + delay, inbound.arrivals), (meta, part.to_vec()));
                    }
                }
            }
        }
        let now = Instant::now();
        let mut count = 0;
        while count < buffers.len().min(metas.len())
            && let Some(entry) = inbound.packets.first_entry().filter(|it| it.key().0 <= now)
        {
            let (meta, packet) = entry.remove();
            inbound.bytes -= packet.len();
            buffers[count][..packet.len()].copy_from_slice(&packet);
            metas[count] = meta;
            count += 1;
        }
        if count > 0 {
            return Poll::Ready(Ok(count));
        }
        if let Some((due, _)) = inbound.packets.keys().next()
            && inbound.alarm.replace(*due) != Some(*due)
        {
            let waker = cx.waker().clone();
            at(*due, move || waker.wake());
        }
        Poll::Pending
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}
