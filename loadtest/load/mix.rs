//! Draws operations, keys and values.

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand_distr::Zipf;
use serde::Serialize;

use super::Load;

/// YCSB's constant.
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime above any count of keys, so multiplying by it only shuffles them.
const SCATTER: u64 = 2_654_435_761;
/// Values are slices of one block of noise at this many offsets, so they differ and cost no copy.
const OFFSETS: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// YCSB A: half reads, half writes
    A,
    /// YCSB B: 95% reads, 5% writes
    B,
    /// YCSB C: only reads
    C,
    /// YCSB F: half reads, half a read and then a write
    F,
    /// A read and then a compare-and-set
    Cas,
    /// Only writes
    Write,
    /// Only increments
    Incr,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    Uniform,
    Zipfian,
    /// Uniform reads, and each write to a new key. Nothing conflicts, as the latency model assumes.
    #[value(skip)]
    Fresh,
}

pub enum Operation {
    Read(Bytes),
    Write(Bytes, Bytes),
    ReadThenWrite(Bytes, Bytes),
    ReadThenSwap(Bytes, Bytes),
    Increment(Bytes),
}

pub struct Mix {
    load: Load,
    zipf: Zipf<f64>,
    noise: Bytes,
    rng: SmallRng,
}

impl Workload {
    pub fn reads(self) -> bool {
        !matches!(self, Self::Write | Self::Incr)
    }
}

impl Operation {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Read(_))
    }
}

pub fn key(number: u64) -> Bytes {
    format!("pando-loadtest:{number}").into()
}

impl Mix {
    pub fn new(load: &Load) -> Self {
        let mut rng: SmallRng = rand::make_rng();
        let mut noise = vec![0; load.value_bytes + OFFSETS];
        rng.fill(&mut noise[..]);
        let zipf = Zipf::new(load.keys as f64, ZIPF_EXPONENT).expect("there is at least one key");
        Self { load: load.clone(), zipf, noise: noise.into(), rng }
    }

    pub fn draw(&mut self) -> Operation {
        let (number, percent) = (self.key_number(), self.rng.random_range(0..100));
        match (self.load.workload, percent) {
            (Workload::A | Workload::F, ..50) | (Workload::B, ..95) | (Workload::C, _) => {
                Operation::Read(key(number))
            }
            (Workload::A | Workload::B | Workload::Write, _) => {
                let is_fresh = matches!(self.load.distribution, Distribution::Fresh);
                let number = if is_fresh { self.rng.random() } else { number };
                Operation::Write(key(number), self.value())
            }
            (Workload::F, _) => Operation::ReadThenWrite(key(number), self.value()),
            (Workload::Cas, _) => Operation::ReadThenSwap(key(number), self.value()),
            (Workload::Incr, _) => {
                Operation::Increment(format!("pando-loadtest:counter:{number}").into())
            }
        }
    }

    pub fn value(&mut self) -> Bytes {
        let offset = self.rng.random_range(0..OFFSETS);
        self.noise.slice(offset..offset + self.load.value_bytes)
    }

    fn key_number(&mut self) -> u64 {
        let Load { first_key, keys, distribution, .. } = self.load;
        first_key
            + match distribution {
                Distribution::Uniform | Distribution::Fresh => self.rng.random_range(0..keys),
                Distribution::Zipfian => self.rng.sample(self.zipf) as u64 * SCATTER % keys,
            }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const DRAWS: usize = 200_000;

    fn mix(workload: Workload, distribution: Distribution) -> Mix {
        let (first_key, keys, value_bytes, clients, rate) = (0, 1000, 100, 1, None);
        let load = Load { workload, distribution, first_key, keys, value_bytes, clients, rate };
        Mix { rng: SmallRng::seed_from_u64(1), ..Mix::new(&load) }
    }

    /// Each key's share of the draws, the largest first.
    fn shares(distribution: Distribution) -> Vec<f64> {
        let (mut mix, mut shares) = (mix(Workload::C, distribution), vec![0.0; 1000]);
        (0..DRAWS).for_each(|_| shares[mix.key_number() as usize] += 1.0 / DRAWS as f64);
        shares.sort_by(|a: &f64, b| b.total_cmp(a));
        shares
    }

    #[test]
    fn zipfian_keys_follow_the_power_law() {
        let shares = shares(Distribution::Zipfian);
        let weight = |rank: usize| (rank as f64).powf(-0.99);
        let sum: f64 = (1..=1000).map(weight).sum();
        for rank in [1, 2, 10, 50] {
            let ratio = shares[rank - 1] / (weight(rank) / sum);
            assert!((0.9..1.1).contains(&ratio), "rank {rank}: {ratio}");
        }
        assert!(shares[999] > 0.0);
    }

    #[test]
    fn uniform_keys_are_level() {
        let shares = shares(Distribution::Uniform);
        assert!(shares[0] < 0.0014 && shares[999] > 0.0006);
    }

    #[test]
    fn each_workload_has_its_share_of_reads() {
        use Workload::*;
        for (workload, share) in [(A, 0.5), (B, 0.95), (C, 1.0), (F, 0.5), (Cas, 0.0)] {
            let mut mix = mix(workload, Distribution::Uniform);
            let reads = (0..DRAWS).filter(|_| mix.draw().is_read()).count();
            assert!((reads as f64 / DRAWS as f64 - share).abs() < 0.005, "{share}: {reads}");
        }
    }
}
