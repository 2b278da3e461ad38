//! What an emulated WAN does to each packet.

use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use crate::plan::region::Region;
use crate::rtt::RttTable;

/// A link with a bandwidth drops the packets that would have to wait longer than this.
const LONGEST_QUEUE: Duration = Duration::from_millis(200);

/// Each applies to every packet on its own, in either direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairments {
    /// The most that is added to the delay, evenly spread.
    pub jitter: Duration,
    /// The share that is dropped.
    pub loss: f64,
    /// The share that is held for `spike` longer.
    pub spikes: f64,
    pub spike: Duration,
    /// The bandwidth in each direction, which all the connections that the node has dialled share.
    pub bits_per_second: Option<u64>,
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Out,
    In,
}

/// Clones share their bandwidth, and their round trips and impairments, which may change at any time.
#[derive(Clone, Debug)]
pub struct Wan {
    table: Arc<RwLock<RttTable>>,
    impairments: Arc<RwLock<Impairments>>,
    /// By direction: when the link will have carried all that it has taken.
    busy_until: Arc<Mutex<[Instant; 2]>>,
}

impl Wan {
    pub fn new(table: RttTable, impairments: Impairments) -> Self {
        Self {
            table: Arc::new(RwLock::new(table)),
            impairments: Arc::new(RwLock::new(impairments)),
            busy_until: Arc::new(Mutex::new([Instant::now(); 2])),
        }
    }

    pub fn impairments(&self) -> Impairments {
        *self.impairments.read().expect("no holder panics")
    }

    pub fn set_impairments(&self, impairments: Impairments) {
        *self.impairments.write().expect("no holder panics") = impairments;
    }

    /// How long until the link has carried a packet that takes it `time`, or `None` if it is full.
    fn enqueue(&self, direction: Direction, time: Duration, now: Instant) -> Option<Duration> {
        let busy_until = &mut self.busy_until.lock().expect("no holder panics")[direction as usize];
        let wait = busy_until.saturating_duration_since(now);
        (wait <= LONGEST_QUEUE).then(|| {
            *busy_until = now + wait + time;
            wait + time
        })
    }

    pub fn set_round_trips(&self, table: RttTable) {
        *self.table.write().expect("no holder panics") = table;
    }

    /// `None` within a region.
    pub(crate) fn path(&self, from: &Region, to: &Region) -> Option<EmulatedPath> {
        (from != to).then(|| EmulatedPath { wan: self.clone(), ends: [from.clone(), to.clone()] })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct EmulatedPath {
    wan: Wan,
    ends: [Region; 2],
}

impl EmulatedPath {
    pub fn usual_delay(&self) -> Duration {
        let table = self.wan.table.read().expect("no holder panics");
        Duration::from_secs_f64(
            table.one_way_ms(&self.ends[0], &self.ends[1]).unwrap_or(0.0) / 1000.0,
        )
    }

    /// Splits a batch of datagrams into the parts that arrive, each with its delay.
    pub fn carry<'a>(
        &self,
        direction: Direction,
        batch: &'a [u8],
        datagram_bytes: usize,
        now: Instant,
    ) -> impl Iterator<Item = (Duration, &'a [u8])> {
        let usual = self.usual_delay();
        let impairments = self.wan.impairments();
        let part_bytes =
            if impairments == Impairments::default() { batch.len() } else { datagram_bytes };
        let arriving =
            batch.chunks(part_bytes.max(1)).filter(move |_| !rand::random_bool(impairments.loss));
        arriving.filter_map(move |part| {
            let queueing = match impairments.bits_per_second {
                Some(rate) => {
                    let time = Duration::from_secs(8 * part.len() as u64).div_f64(rate as f64);
                    self.wan.enqueue(direction, time, now)?
                }
                None => Duration::ZERO,
            };
            let spike = impairments.spike * u32::from(rand::random_bool(impairments.spikes));
            Some((queueing + usual + impairments.jitter.mul_f64(rand::random()) + spike, part))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_share_the_bandwidth_of_each_direction_and_a_full_queue_drops() {
        let table = RttTable::parse("from,to,rtt\na,b,20\na,c,20\nb,c,20").unwrap();
        let wan = Wan::new(table, Impairments::default());
        wan.set_impairments(Impairments { bits_per_second: Some(8_000_000), ..<_>::default() });
        let now = Instant::now();
        let delays_ms = |to: &str, direction| -> Vec<u128> {
            let path = wan.path(&"a".parse().unwrap(), &to.parse().unwrap()).unwrap();
            path.carry(direction, &[0; 150_000], 1000, now).map(|it| it.0.as_millis()).collect()
        };
        assert_eq!(delays_ms("b", Direction::Out), Vec::from_iter(11..=160));
        assert_eq!(delays_ms("c", Direction::Out), Vec::from_iter(161..=211));
        assert_eq!(delays_ms("c", Direction::In), Vec::from_iter(11..=160));
    }

    #[test]
    fn each_datagram_meets_the_weather_on_the_current_round_trip() {
        let (ms, table) = (Duration::from_millis, |rtt| {
            RttTable::parse(&format!("from,to,rtt\na,b,{rtt}")).unwrap()
        });
        let wan = Wan::new(
            table(20),
            Impairments {
                jitter: ms(4),
                loss: 0.2,
                spikes: 0.1,
                spike: ms(200),
                bits_per_second: None,
            },
        );
        let path = wan.path(&"a".parse().unwrap(), &"b".parse().unwrap()).unwrap();
        wan.set_round_trips(table(60));
        let delays: Vec<Duration> = path
            .carry(Direction::Out, &[0; 100_000], 1, Instant::now())
            .map(|(delay, _)| delay)
            .collect();
        let within =
            |from, to| delays.iter().filter(|it| (ms(from)..=ms(to)).contains(*it)).count();
        assert_eq!(within(30, 34) + within(230, 234), delays.len());
        for (count, expected) in
            [(delays.len(), 80_000), (within(230, 234), 8000), (within(30, 32), 36_000)]
        {
            assert!(count.abs_diff(expected) < 1500, "{count} for {expected}");
        }
    }
}
