//! Writes the SVG of every chart: the planner's frontier, and the load test's bars.
//!
//! Invariant: a title or a label is only ever text, whatever characters a user put in it.

/// The style of a chart's title.
pub const TITLE: &str = r#"font-size="16" font-weight="bold""#;
/// The style of a panel's caption.
pub const CAPTION: &str = r#"font-weight="bold""#;
/// The style of a label that ends at its position.
pub const RIGHT_ALIGNED: &str = r#"text-anchor="end""#;
/// The style of a label whose middle is at its position.
pub const CENTRED: &str = r#"text-anchor="middle""#;

/// A chart in the making. Later elements cover earlier ones.
///
/// Styles, colours and outlines are written as they are, so they must not hold a user's text.
#[derive(Default)]
pub struct Svg {
    elements: Vec<String>,
}

impl Svg {
    pub fn text(&mut self, x: f64, y: f64, style: &str, content: &str) {
        let content = escape(content);
        self.elements.push(format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{content}</text>"#));
    }

    /// `outline` is in SVG's path language.
    pub fn path(&mut self, outline: &str, style: &str) {
        self.elements.push(format!(r#"<path d="{outline}" {style}/>"#));
    }

    pub fn rectangle(&mut self, x: f64, y: f64, width: f64, height: f64, colour: &str) {
        self.elements.push(format!(
            r#"<rect x="{x}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#
        ));
    }

    pub fn circle(&mut self, x: f64, y: f64, radius: f64, colour: &str) {
        self.elements
            .push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="{colour}"/>"#));
    }

    /// The whole file. `title` is what a screen reader or a tooltip gives.
    pub fn finish(self, title: &str, width: f64, height: f64) -> String {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#222">
<title>{}</title>
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"##,
            escape(title),
            self.elements.join("\n")
        )
    }
}

fn escape(content: &str) -> String {
    // XML has no way to write most of these.
    let is_forbidden = |char: char| char.is_control() || matches!(char, '\u{fffe}' | '\u{ffff}');
    let content = content.replace(is_forbidden, "\u{fffd}");
    content.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
