//! A TCP relay that delays both directions, which puts etcd and Redis on the emulated WAN.
//!
//! Each direction has its own threads, whose sleep is as precise as that of Pando's emulator.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const CHUNK_BYTES: usize = 64 << 10;
/// With so many on their way, the sender has to wait.
const MAX_CHUNKS: usize = 4096;

/// Finds a connection's one-way delay from what the dialler sends. Until it does, there is none.
type Rule = dyn Fn(&[u8]) -> Option<Duration> + Send + Sync;

/// Dropping it closes the port. A connection lasts until either side ends it.
pub struct DelayRelay {
    pub port: u16,
    is_closed: Arc<AtomicBool>,
}

impl DelayRelay {
    pub fn fixed(target_port: u16, delay: Duration) -> io::Result<Self> {
        Self::new(TcpListener::bind("127.0.0.1:0")?, target_port, Arc::new(move |_| Some(delay)))
    }

    pub fn new(listener: TcpListener, target_port: u16, rule: Arc<Rule>) -> io::Result<Self> {
        let relay = Self { port: listener.local_addr()?.port(), is_closed: Arc::default() };
        let is_closed = relay.is_closed.clone();
        thread::spawn(move || {
            let is_open = |_: &_| !is_closed.load(Ordering::SeqCst);
            for dialler in listener.incoming().take_while(is_open).flatten() {
                // If the target is not up yet, the dialler sees a hang-up and tries again.
                join(dialler, target_port, rule.clone()).ok();
            }
        });
        Ok(relay)
    }
}

impl Drop for DelayRelay {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        TcpStream::connect(("127.0.0.1", self.port)).ok();
    }
}

fn join(dialler: TcpStream, target_port: u16, rule: Arc<Rule>) -> io::Result<()> {
    let target = TcpStream::connect(("127.0.0.1", target_port))?;
    dialler.set_nodelay(true)?;
    target.set_nodelay(true)?;
    let delay = Arc::new(OnceLock::new());
    let delay_back = delay.clone();
    carry(target.try_clone()?, dialler.try_clone()?, move |_| delay_back.get().copied());
    carry(dialler, target, move |bytes| {
        delay.get().copied().or_else(|| rule(bytes).map(|found| *delay.get_or_init(|| found)))
    });
    Ok(())
}

fn carry(
    mut from: TcpStream,
    mut to: TcpStream,
    delay: impl Fn(&[u8]) -> Option<Duration> + Send + 'static,
) {
    let (sender, in_flight) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_CHUNKS);
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + delay(&buffer[..length]).unwrap_or_default();
            if sender.send((due, buffer[..length].to_vec())).is_err() {
                break;
            }
        }
    });
    thread::spawn(move || {
        for (due, bytes) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Write).ok();
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_and_the_end_of_the_stream_pass_both_ways_in_order() {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay =
            DelayRelay::fixed(server.local_addr().unwrap().port(), Duration::from_millis(5));
        let relay = relay.unwrap();
        let sent: Vec<u8> = (0..300_000_u32).flat_map(u32::to_le_bytes).collect();
        let mut client = TcpStream::connect(("127.0.0.1", relay.port)).unwrap();
        let mut accepted = server.accept().unwrap().0;
        let send = |from: &mut TcpStream, to: &mut TcpStream| {
            let mut received = Vec::new();
            from.write_all(&sent).unwrap();
            from.shutdown(Shutdown::Write).unwrap();
            to.read_to_end(&mut received).unwrap();
            received
        };
        assert!(send(&mut client, &mut accepted) == sent);
        assert!(send(&mut accepted, &mut client) == sent);
    }
}
