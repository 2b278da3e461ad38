//! The row that counts the work of a command, which other load on the machine hardly changes.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use pando::transport::tls::identity::Role;

use super::callgrind::{Callgrind, Counts};
use super::deployment::{Deployment, REPLICATED};
use super::sheet::Bound::AtMost;
use super::sheet::Sheet;
use super::throughput::CLASSES;
use super::{BASE_LOAD, Bench};
use crate::chart::{Bar, figure};
use crate::load::{Load, Timing, fill};

/// Nodes run some thirty times slower here, so more clients would wait past their patience.
const LOAD: Load = Load { keys: 1000, clients: 16, ..BASE_LOAD };
/// Longer than a site waits before it checkpoints, so that each class pays for its own.
const SETTLING: Duration = Duration::from_secs(4);
const ROLES: [Role; 2] = [Role::Site, Role::Sidecar];
const TARGET: f64 = 0.4;

/// Of the mean node in a role.
#[derive(Clone, Copy, Default)]
struct Work {
    instructions: f64,
    allocations: f64,
    /// In UDP datagrams.
    bytes_sent: f64,
}

/// Reads the work that each role has done since the last reading.
struct Meter<'a> {
    pando: &'a Deployment,
    callgrind: &'a Callgrind,
    bytes_sent: [f64; 2],
    read_at: Instant,
}

pub fn of_a_command(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let measured = measure(bench, sheet, "Pando", &bench.pando)?;
    let Some(baseline) = &bench.baseline else {
        sheet.note("the targets need --baseline".into());
        return Ok(());
    };
    let baseline = measure(bench, sheet, "baseline", baseline)?;
    for (class, role) in [(1, 0), (2, 0), (0, 1)] {
        let what = format!("{} at a {}", CLASSES[class].0, ROLES[role]);
        let figures = (measured[class][role].instructions, baseline[class][role].instructions);
        sheet.check(what, (AtMost(TARGET), "the baseline"), figures, "instructions");
    }
    Ok(())
}

/// For one command, by class and role.
fn measure(bench: &Bench, sheet: &mut Sheet, name: &str, binary: &Path) -> Result<Vec<[Work; 2]>> {
    let callgrind = Callgrind::wrapping(binary)?;
    let pando = Deployment::wrapped(binary, &callgrind.program(), REPLICATED)?;
    let mut meter = Meter {
        pando: &pando,
        callgrind: &callgrind,
        bytes_sent: [0.0; 2],
        read_at: Instant::now(),
    };
    // Few bytes in flight, as for `clients`.
    for first_key in (0..LOAD.keys).step_by(LOAD.clients) {
        fill(&pando.addresses[0], &Load { first_key, keys: LOAD.clients as u64, ..LOAD })?;
    }
    sleep(SETTLING);
    meter.read(None)?;
    sleep(SETTLING);
    let (idle, idle_time) = meter.read(None)?;

    let mut costs = Vec::new();
    for (class, workload, distribution) in CLASSES {
        let (label, load) = (format!("{name}, {class}"), Load { workload, distribution, ..LOAD });
        let timing = Timing { warm_up: Duration::ZERO, ..bench.long_timing() };
        let commands = sheet.measure(&label, &pando.addresses, &load, timing)?.total.operations;
        sleep(SETTLING);
        let keep =
            bench.out.as_ref().map(|out| out.join(label.replace(", ", "-").replace(' ', "-")));
        let (work, time) = meter.read(keep.as_deref())?;
        let cost = std::array::from_fn(|role| {
            let share = |of: fn(&Work) -> f64| {
                let when_idle = of(&idle[role]) * time.div_duration_f64(idle_time);
                (of(&work[role]) - when_idle) / commands as f64
            };
            Work {
                instructions: share(|it| it.instructions),
                allocations: share(|it| it.allocations),
                bytes_sent: share(|it| it.bytes_sent),
            }
        });
        for (role, Work { instructions, allocations, bytes_sent }) in ROLES.into_iter().zip(cost) {
            sheet.plot(&format!("Instructions at a {role}"), Bar::new(class, name, instructions));
            sheet.note(format!(
                "{label}, at a {role}: {} instructions, {allocations:.1} allocations, {bytes_sent:.0} bytes sent",
                figure(instructions)
            ));
        }
        costs.push(cost);
    }
    Ok(costs)
}

impl Meter<'_> {
    /// Also returns how long ago the last reading was. With `keep`, it leaves a profile of each role.
    fn read(&mut self, keep: Option<&Path>) -> Result<([Work; 2], Duration)> {
        let time = std::mem::replace(&mut self.read_at, Instant::now()).elapsed();
        // Only a dialler counts bytes, and these sites send each other next to nothing.
        let sent = [
            self.pando.sidecar_count("received_bytes_total")?,
            self.pando.sidecar_count("sent_bytes_total")?,
        ];
        let before = std::mem::replace(&mut self.bytes_sent, sent);
        let mut work = [Work::default(); 2];
        for (index, role) in ROLES.into_iter().enumerate() {
            let nodes =
                Vec::from_iter(self.pando.cluster.nodes.iter().filter(|it| it.role == role));
            let count = nodes.len() as f64;
            work[index].bytes_sent = (sent[index] - before[index]) / count;
            for node in nodes {
                let profile = self.callgrind.take_profile(node)?;
                let Counts { instructions, allocations } = Counts::of(&profile)?;
                work[index].instructions += instructions / count;
                work[index].allocations += allocations / count;
                if let Some(path) = keep {
                    std::fs::write(path.with_extension(format!("{role}.callgrind")), profile)?;
                }
            }
        }
        Ok((work, time))
    }
}
