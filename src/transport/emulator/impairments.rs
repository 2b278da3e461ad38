//! What an emulated WAN does to each packet.

use std::sync::{Arc, RwLock};
use std::time::Duration;

use crate::plan::region::Region;
use crate::rtt::RttTable;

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
}

/// Clones share their round trips, which may change at any time.
#[derive(Clone, Debug)]
pub struct Wan {
    table: Arc<RwLock<RttTable>>,
    impairments: Impairments,
}

impl Wan {
    pub fn new(table: RttTable, impairments: Impairments) -> Self {
        Self { table: Arc::new(RwLock::new(table)), impairments }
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
        batch: &'a [u8],
        datagram_bytes: usize,
    ) -> impl Iterator<Item = (Duration, &'a [u8])> {
        let usual = self.usual_delay();
        let impairments = self.wan.impairments;
        let part_bytes =
            if impairments == Impairments::default() { batch.len() } else { datagram_bytes };
        let arriving =
            batch.chunks(part_bytes.max(1)).filter(move |_| !rand::random_bool(impairments.loss));
        arriving.map(move |part| {
            let spike = impairments.spike * u32::from(rand::random_bool(impairments.spikes));
            (usual + impairments.jitter.mul_f64(rand::random()) + spike, part)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_datagram_meets_the_weather_on_the_current_round_trip() {
        let (ms, table) = (Duration::from_millis, |rtt| {
            RttTable::parse(&format!("from,to,rtt\na,b,{rtt}")).unwrap()
        });
        let wan = Wan::new(
            table(20),
            Impairments { jitter: ms(4), loss: 0.2, spikes: 0.1, spike: ms(200) },
        );
        let path = wan.path(&"a".parse().unwrap(), &"b".parse().unwrap()).unwrap();
        wan.set_round_trips(table(60));
        let delays: Vec<Duration> = path.carry(&[0; 100_000], 1).map(|(delay, _)| delay).collect();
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
