//! The buffers of a UDP socket. A burst that does not fit in them is lost, and has to be sent again.

use std::net::UdpSocket;
use std::sync::Once;

use socket2::SockRef;
use tracing::warn;

const WANTED_BYTES: usize = 8 << 20;
/// Holds the first burst of a few connections.
const ENOUGH_BYTES: usize = 2 << 20;

/// Asks for large buffers. The kernel grants at most its own limit.
pub fn enlarge_buffers(socket: &UdpSocket) {
    let options = SockRef::from(socket);
    // Some systems refuse a large buffer instead of granting less.
    let sizes = || (0..5).map(|halvings| WANTED_BYTES >> halvings);
    sizes().find(|bytes| options.set_recv_buffer_size(*bytes).is_ok());
    sizes().find(|bytes| options.set_send_buffer_size(*bytes).is_ok());
}

/// Once for each process, and not for one that talks only to its own machine.
pub fn warn_of_small_buffers(socket: &UdpSocket) {
    static WARNING: Once = Once::new();
    if socket.local_addr().is_ok_and(|address| !address.ip().is_loopback())
        && let Some(shortage) = shortage(socket)
    {
        WARNING.call_once(|| warn!("{shortage}"));
    }
}

fn shortage(socket: &UdpSocket) -> Option<String> {
    let options = SockRef::from(socket);
    // Linux reports twice what it has granted, to cover its own bookkeeping.
    let factor = if cfg!(target_os = "linux") { 2 } else { 1 };
    let receive = options.recv_buffer_size().ok()? / factor;
    let send = options.send_buffer_size().ok()? / factor;
    (receive.min(send) < ENOUGH_BYTES).then(|| {
        format!(
            "the UDP buffers are small ({} KiB to receive, {} KiB to send), which slows large values; \
             set net.core.rmem_max and net.core.wmem_max to {WANTED_BYTES} on the host, since a \
             container cannot",
            receive >> 10,
            send >> 10
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_has_the_sizes_that_the_kernel_granted() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        SockRef::from(&socket).set_recv_buffer_size(100 << 10).unwrap();
        SockRef::from(&socket).set_send_buffer_size(64 << 10).unwrap();
        assert!(shortage(&socket).unwrap().contains("(100 KiB to receive, 64 KiB to send)"));
    }
}
