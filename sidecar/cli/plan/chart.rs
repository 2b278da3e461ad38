//! Draws the frontier as SVG.

use pando::chart::{CAPTION, CENTRED, RIGHT_ALIGNED, Svg, TITLE};
use pando::planner::frontier::Curve;
use pando::planner::protocol::ConsensusProtocol;
use pando::planner::score::Axis;

const WIDTH: f64 = 920.0;
const HEIGHT: f64 = 440.0;
const PLOT_WIDTH: f64 = 370.0;
const PLOT_HEIGHT: f64 = 250.0;
const PLOT_TOP: f64 = 110.0;
const MARGIN: f64 = 66.0;
const MAX_TITLE_CHARS: usize = 95;

pub struct Panel {
    pub axis: Axis,
    pub caption: String,
    pub curves: Vec<Curve>,
}

/// From zero to a round number, in round steps.
struct Scale {
    step: f64,
    steps: u32,
}

impl Scale {
    fn covering(values: impl Iterator<Item = f64>) -> Self {
        let most = values.fold(0.001, f64::max) * 1.08;
        let decade = 10_f64.powf((most / 8.0).log10().floor());
        let fitting = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade * 8.0 >= most);
        let step = fitting.unwrap_or(10.0) * decade;
        Self { step, steps: (most / step).ceil() as u32 }
    }

    fn fraction(&self, value: f64) -> f64 {
        value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = f64> {
        (0..=self.steps).map(|at| (f64::from(at) * self.step * 1e6).round() / 1e6)
    }
}

pub fn draw(title: &str, panels: &[Panel; 2], footnote: &str) -> String {
    let mut short: String = title.chars().take(MAX_TITLE_CHARS).collect();
    short.extend((short.len() < title.len()).then_some('…'));
    let mut svg = Svg::default();
    svg.text(MARGIN, 30.0, TITLE, &short);
    svg.text(MARGIN, HEIGHT - 14.0, r##"font-size="11" fill="#666""##, footnote);
    for (curve, at) in panels[0].curves.iter().zip(0_u8..) {
        let x = MARGIN + 150.0 * f64::from(at);
        svg.path(&format!("M{x} 56h36"), &stroke(curve.protocol));
        svg.text(x + 42.0, 60.0, "", curve.protocol.map_or("Lower bound", ConsensusProtocol::name));
    }
    plot(&mut svg, &panels[0], MARGIN);
    plot(&mut svg, &panels[1], WIDTH - PLOT_WIDTH - 24.0);
    svg.finish(title, WIDTH, HEIGHT)
}

fn plot(svg: &mut Svg, panel: &Panel, left: f64) {
    let points = || panel.curves.iter().flat_map(|curve| &curve.points);
    let across = Scale::covering(points().map(|point| point.0));
    let up = Scale::covering(points().map(|point| point.1));
    let right = left + PLOT_WIDTH;
    let bottom = PLOT_TOP + PLOT_HEIGHT;
    let x = |value| left + across.fraction(value) * PLOT_WIDTH;
    let y = |value| bottom - up.fraction(value) * PLOT_HEIGHT;

    svg.text(left, PLOT_TOP - 14.0, CAPTION, &panel.caption);
    for tick in up.ticks() {
        svg.path(&format!("M{left} {:.1}H{right}", y(tick)), r##"stroke="#e6e6e6""##);
        svg.text(left - 7.0, y(tick) + 4.0, RIGHT_ALIGNED, &tick.to_string());
    }
    for tick in across.ticks() {
        svg.text(x(tick), bottom + 17.0, CENTRED, &tick.to_string());
    }
    svg.path(&format!("M{left} {PLOT_TOP}V{bottom}H{right}"), r##"fill="none" stroke="#888""##);
    svg.text(left + PLOT_WIDTH / 2.0, bottom + 37.0, CENTRED, "read latency (ms)");
    let unit = if panel.axis == Axis::Storage { "x" } else { "ms" };
    let label_x = left - 42.0;
    let label_y = PLOT_TOP + PLOT_HEIGHT / 2.0;
    let turned = format!(r#"{CENTRED} transform="rotate(-90 {label_x} {label_y})""#);
    svg.text(label_x, label_y, &turned, &format!("{} ({unit})", panel.axis.name()));

    for Curve { protocol, points } in &panel.curves {
        let Some((first, rest)) = points.split_first() else { continue };
        let start_x = x(first.0);
        let start_y = y(first.1);
        let stairs: String =
            rest.iter().map(|to| format!("H{:.1}V{:.1}", x(to.0), y(to.1))).collect();
        svg.path(&format!("M{start_x:.1} {start_y:.1}{stairs}H{right}"), &stroke(*protocol));
        svg.circle(start_x, start_y, 3.5, pen(*protocol).0);
    }
}

/// Colour, width and dashes. Lines differ in all three, since they often overlap.
fn pen(protocol: Option<ConsensusProtocol>) -> (&'static str, f64, &'static str) {
    match protocol {
        None => ("#c4c4c4", 6.0, "none"),
        Some(ConsensusProtocol::Pando) => ("#0072b2", 2.5, "none"),
        Some(ConsensusProtocol::EPaxos) => ("#d55e00", 2.0, "7 4"),
        Some(ConsensusProtocol::MultiPaxos) => ("#7b3294", 2.0, "2 3"),
        Some(ConsensusProtocol::RsPaxos) => ("#009e73", 2.0, "10 3 2 3"),
    }
}

fn stroke(protocol: Option<ConsensusProtocol>) -> String {
    let (colour, width, dashes) = pen(protocol);
    format!(r#"fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}""#)
}
