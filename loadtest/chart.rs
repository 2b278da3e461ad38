//! Bar charts as SVG.

use pando::chart::{CAPTION, RIGHT_ALIGNED, Svg, TITLE};

const WIDTH: f64 = 860.0;
const MARGIN: f64 = 20.0;
const BARS_LEFT: f64 = 250.0;
const LONGEST_BAR: f64 = 400.0;
const BAR_HEIGHT: f64 = 15.0;
const BAR_PITCH: f64 = 18.0;
const MAX_LABEL_CHARS: usize = 36;
/// Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"];

/// Bars on one scale.
pub struct Panel {
    pub caption: String,
    pub bars: Vec<Bar>,
}

/// Bars of one group stand together, and those of one series have one colour.
pub struct Bar {
    pub group: String,
    pub series: String,
    pub value: f64,
}

impl Bar {
    pub fn new(group: impl ToString, series: impl ToString, value: f64) -> Self {
        Self { group: group.to_string(), series: series.to_string(), value }
    }
}

pub fn draw(title: &str, panels: &[Panel]) -> String {
    let mut y = 30.0;
    let mut svg = Svg::default();
    svg.text(MARGIN, y, TITLE, title);
    for Panel { caption, bars } in panels {
        y += 30.0;
        svg.text(MARGIN, y, CAPTION, caption);
        let most = bars.iter().map(|bar| bar.value).fold(f64::MIN_POSITIVE, f64::max);
        let series = distinct(bars.iter().map(|bar| &bar.series));
        for group in distinct(bars.iter().map(|bar| &bar.group)) {
            y += 8.0;
            svg.text(BARS_LEFT - 8.0, y + BAR_PITCH, RIGHT_ALIGNED, &cut(group));
            for bar in bars.iter().filter(|bar| bar.group == *group) {
                y += BAR_PITCH;
                let length = bar.value / most * LONGEST_BAR;
                let position = series.iter().take_while(|name| ***name != bar.series).count();
                let colour = COLOURS[position % COLOURS.len()];
                svg.rectangle(BARS_LEFT, y - 12.0, length, BAR_HEIGHT, colour);
                let label = format!("{} ({})", figure(bar.value), bar.series);
                svg.text(BARS_LEFT + length + 6.0, y, "", &label);
            }
        }
    }
    svg.finish(title, WIDTH, y + MARGIN)
}

/// A number with as many decimals as its size warrants.
pub fn figure(value: f64) -> String {
    match value {
        _ if value >= 1000.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> indexmap::IndexSet<&'a String> {
    names.collect()
}

/// Drops the middle, since labels tend to differ at their ends.
fn cut(label: &str) -> String {
    let chars: Vec<char> = label.chars().collect();
    if chars.len() <= MAX_LABEL_CHARS {
        return label.into();
    }
    let half = MAX_LABEL_CHARS / 2;
    chars[..half - 1].iter().chain(&['…']).chain(&chars[chars.len() - half..]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let text = "<script>a&b\u{1}</script>";
        let svg =
            draw(text, &[Panel { caption: text.into(), bars: vec![Bar::new(text, text, 1.0)] }]);
        assert!(!svg.contains("<script") && !svg.contains('\u{1}'));
        assert_eq!(svg.matches("&lt;script&gt;a&amp;b\u{fffd}&lt;/script&gt;").count(), 5);
    }

    #[test]
    fn bars_are_to_scale_even_when_all_are_zero() {
        let chart = |values: [f64; 2]| {
            let bars = values.map(|value| Bar::new("group", value, value)).into();
            draw("", &[Panel { caption: String::new(), bars }])
        };
        let svg = chart([8.0, 2.0]);
        assert!(svg.contains(r#"width="400.0""#) && svg.contains(r#"width="100.0""#));
        assert_eq!(chart([0.0, 0.0]).matches(r#"width="0.0""#).count(), 2);
    }
}
