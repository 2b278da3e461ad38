//! A sleep that is precise. Tokio's rounds up to a millisecond, which an open loop would charge to
//! the store.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

/// The sleeper wakes when the sender is dropped.
type Alarm = (Instant, oneshot::Sender<()>);

pub async fn sleep_until(due: Instant) {
    static ALARMS: LazyLock<Sender<Alarm>> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || ring(&receiver));
        sender
    });
    let (bell, rung) = oneshot::channel();
    ALARMS.send((due, bell)).expect("the thread never ends");
    rung.await.ok();
}

fn ring(new: &Receiver<Alarm>) {
    let mut alarms = BTreeMap::<(Instant, u64), _>::new();
    for serial in 0.. {
        let now = Instant::now();
        while let Some(alarm) = alarms.first_entry().filter(|alarm| alarm.key().0 <= now) {
            alarm.remove();
        }
        let wait = alarms.keys().next().map_or(Duration::MAX, |(due, _)| due.duration_since(now));
        if let Ok((due, bell)) = new.recv_timeout(wait) {
            alarms.insert((due, serial), bell);
        }
    }
}
