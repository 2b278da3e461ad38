//! The row for transactions that share keys across regions.

use std::time::Duration;

use anyhow::Result;

use super::Bench;
use super::crowd::{Crowd, Mix, WARM_UP};
use super::samples::{MEDIAN, P99, Samples, deploy};
use super::sheet::Bound::AtLeast;
use super::sheet::Sheet;
use crate::chart::Bar;

const MIXES: [(&str, Mix); 3] =
    [("MULTI", Mix::Multi), ("script", Mix::Script), ("mixed", Mix::Mixed)];
/// Over all regions.
pub const FULL_CROWD: usize = 512;
const CROWDS: [usize; 3] = [3, 48, FULL_CROWD];
const OVERLOAD: usize = 2048;
/// Less than this share of the full crowd's pace is a fall, and not noise.
const LEVEL: f64 = 0.9;

pub fn under_contention(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let (pando, baseline) = deploy(bench, sheet)?;
    let window = WARM_UP..WARM_UP + bench.timing().measured;
    let regions: Vec<_> =
        pando.addresses.iter().map(|it| (it, Duration::ZERO..window.end)).collect();
    let measure = |sheet: &mut Sheet, (name, mix): (&str, Mix), clients: usize| {
        let label = format!("{name}, {clients} clients");
        let crowd = Crowd::run(mix, clients, &regions, async {})?;
        let pace = crowd.pace(&window, |_| true);
        sheet.note(format!("{label}: {pace:.1} a second"));
        sheet.plot("calls a second", Bar::new(format!("{clients} clients"), name, pace));
        sheet.count_errors(&label, &crowd.errors(|_| true));
        crowd.audit(sheet, &label, &pando.addresses[0])?;
        let samples = Samples::new(label, &pando.addresses);
        // Also those that began in the warm-up, or a call that hung there would leave no trace.
        for attempt in crowd.attempts.iter().filter(|it| it.span.end >= window.start) {
            samples.add(attempt.region, attempt.span.end - attempt.span.start);
        }
        anyhow::Ok((pace, samples))
    };
    let mut full_paces = Vec::new();
    for mix in MIXES {
        for clients in CROWDS {
            let (pace, samples) = measure(sheet, mix, clients)?;
            samples.check(sheet, MEDIAN, (3.0, "a write"), &baseline.write_ms)?;
            samples.check(sheet, P99, (5.0, "a write"), &baseline.write_ms)?;
            if clients == FULL_CROWD {
                let what = format!("{}, {clients} clients", mix.0);
                sheet.check(what, (AtLeast(1.0), "500 a second"), (pace, 500.0), "a second");
                full_paces.push(pace);
            }
        }
    }
    let (pace, samples) = measure(sheet, MIXES[0], OVERLOAD)?;
    samples.note(sheet, "a write", &baseline.write_ms);
    let target = (AtLeast(LEVEL), "512 clients");
    sheet.check("MULTI, 2048 clients", target, (pace, full_paces[0]), "a second");
    Ok(())
}
