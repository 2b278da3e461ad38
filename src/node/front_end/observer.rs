//! What a sidecar notes of its commands: latencies always, and the mix while an operator asks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::plan::Plan;
use crate::protocol::ids::Key;
use crate::transport::channel::Sender;
use crate::transport::network::Network;
use crate::transport::wire::Frame;
use crate::usage::{Count, FrequentKeys, MAX_MEASURED_SECONDS, Slo, Traffic, Usage};

const LATENCY_SAMPLES: usize = 101;

pub struct Observation<'a> {
    pub key: Option<&'a Key>,
    pub is_write: bool,
    pub latency: Duration,
    pub met_slo: bool,
    pub was_contended: bool,
    /// It was answered from memory, so no plan would change its latency or cost.
    pub was_local: bool,
    /// Its latency can be set beside the plan's prediction. That of a failure cannot, nor that of a
    /// write which changed nothing, such as a pop of an empty list.
    pub is_comparable: bool,
}

#[derive(Default)]
pub struct Observer(Mutex<Observed>);

#[derive(Default)]
struct Observed {
    slo: Slo,
    /// The latest of reads, then of writes.
    latencies: [VecDeque<Duration>; 2],
    measurement: Option<Measurement>,
}

struct Measurement {
    plan: Arc<Plan>,
    askers: Vec<Sender>,
    /// By layout.
    commands: Vec<[Count; 2]>,
    hottest: FrequentKeys,
    most_contended: FrequentKeys,
}

impl Observer {
    fn state(&self) -> MutexGuard<'_, Observed> {
        self.0.lock().expect("no holder panics")
    }

    pub fn set_slo(&self, slo: Slo) {
        self.state().slo = slo;
    }

    pub fn observe(&self, observation: Observation) {
        let Observation { key, is_write, latency, met_slo, was_contended, was_local, .. } =
            observation;
        let state = &mut *self.state();
        if observation.is_comparable {
            let latencies = &mut state.latencies[usize::from(is_write)];
            latencies.truncate(LATENCY_SAMPLES - 1);
            latencies.push_front(latency);
        }
        if let (Some(measurement), Some(key)) = (&mut state.measurement, key) {
            let count = &mut measurement.commands[measurement.plan.layout_index(key.name())]
                [usize::from(is_write)];
            count.total += u64::from(!was_local);
            count.good += u64::from(!was_local && met_slo);
            measurement.hottest.count(key);
            if was_contended {
                measurement.most_contended.count(key);
            }
        }
    }

    /// Of reads, then of writes.
    pub(crate) fn medians(&self) -> [Option<Duration>; 2] {
        self.state().latencies.each_ref().map(|latencies| {
            let mut sorted: Vec<Duration> = latencies.iter().copied().collect();
            sorted.sort();
            sorted.get(sorted.len() / 2).copied()
        })
    }

    /// Answers after that long, or with the measurement that is under way.
    pub(crate) fn measure(self: &Arc<Self>, seconds: u32, asker: Sender, network: &Network) {
        let mut state = self.state();
        let measurement = state.measurement.get_or_insert_with(|| {
            let span = Duration::from_secs(seconds.min(MAX_MEASURED_SECONDS).into());
            tokio::spawn(self.clone().report_after(span, network.clone()));
            let (plan, (askers, hottest, most_contended)) =
                (network.catalog().newest().clone(), Default::default());
            let commands = vec![Default::default(); plan.layouts().len()];
            Measurement { plan, askers, commands, hottest, most_contended }
        });
        if !measurement.askers.contains(&asker) {
            measurement.askers.push(asker);
        }
    }

    async fn report_after(self: Arc<Self>, span: Duration, network: Network) {
        tokio::time::sleep(span).await;
        let mut state = self.state();
        let Some(Measurement { plan, askers, commands, hottest, most_contended }) =
            state.measurement.take()
        else {
            return;
        };
        let prefixes = plan.layouts().iter().map(|layout| layout.prefix.clone());
        let traffic = Traffic {
            slo: state.slo,
            span,
            commands: BTreeMap::from_iter(prefixes.zip(commands)),
            hottest: hottest.top(),
            most_contended: most_contended.top(),
        };
        let usage = usage(&network, Some(traffic));
        askers.iter().for_each(|asker| asker.send(&usage));
    }
}

pub(crate) fn usage(network: &Network, traffic: Option<Traffic>) -> Frame {
    let region = network.region.clone();
    let round_trips = network.history.read();
    Frame::Usage(Box::new(Usage { number: rand::random(), region, round_trips, traffic }))
}
