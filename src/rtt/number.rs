//! Figures as people type them: with units, decimal commas and marks for "no data".

use anyhow::{Result, bail, ensure};

/// What the figures of a table measure.
pub struct Quantity {
    /// The usual heading of its column.
    pub heading: &'static str,
    /// Words that mark its column, the most telling first.
    pub keywords: &'static [&'static str],
    /// Each unit in lower case, and its size in the first one.
    pub units: &'static [(&'static str, f64)],
    pub max: f64,
}

const NO_DATA: [&str; 12] =
    ["", "na", "nan", "null", "none", "nil", "nodata", "unknown", "timeout", "inf", "x", "tbd"];

pub fn is_blank(cell: &str) -> bool {
    let letters = cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase);
    NO_DATA.contains(&letters.collect::<String>().as_str())
}

/// Whether the cell shows that its file writes fractions with a comma: `1,234` does not.
pub fn has_decimal_comma(cell: &str) -> bool {
    let Some((whole, rest)) = cell.rsplit_once(',') else { return false };
    let digits = rest.chars().take_while(char::is_ascii_digit).count();
    !rest.contains('.') && (digits != 3 || whole.len() >= 3 || whole == "0")
}

impl Quantity {
    pub fn unit(&self, name: &str) -> Option<f64> {
        self.units.iter().find(|(unit, _)| *unit == name).map(|(_, size)| *size)
    }

    /// The cell without its unit, and the size of that unit.
    pub(super) fn split_unit(&self, cell: &str) -> (String, Option<f64>) {
        let mut text: String = cell.to_lowercase().split_whitespace().collect();
        let mut size = None;
        // Twice, for a unit on each side, as in $0.02/GB.
        for _ in 0..2 {
            let stripped = self.units.iter().filter_map(|(unit, size)| {
                Some((text.strip_suffix(unit).or_else(|| text.strip_prefix(unit))?, *size))
            });
            if let Some((rest, unit)) = stripped.min_by_key(|(rest, _)| rest.len()) {
                text = rest.to_owned();
                size = Some(size.unwrap_or(1.0) * unit);
            }
        }
        (text, size)
    }

    pub fn is_figure(&self, cell: &str) -> bool {
        self.split_unit(cell).0.replace([',', '.'], "").parse::<f64>().is_ok_and(f64::is_finite)
    }

    /// `None` means no data. `scale` is the size of the unit that a bare figure is in.
    pub fn parse(&self, cell: &str, decimal_comma: bool, scale: f64) -> Result<Option<f64>> {
        if is_blank(cell) {
            return Ok(None);
        }
        let (text, unit) = self.split_unit(cell);
        let digits = match (text.rfind(','), text.rfind('.')) {
            (Some(comma), Some(point)) if comma < point => text.replace(',', ""),
            (Some(_), Some(_)) => text.replace('.', "").replace(',', "."),
            (Some(_), None) if decimal_comma => text.replace(',', "."),
            (Some(_), None) if self.is_figure(cell) => {
                bail!("its comma may mark decimals or thousands; write it with a point or no mark")
            }
            (None, Some(point))
                if decimal_comma && text.len() == point + 4 && !text.starts_with('0') =>
            {
                bail!("its point may mark decimals or thousands; write it with a comma or no mark")
            }
            _ => text,
        };
        let base = self.units[0].0;
        let Ok(figure) = digits.parse::<f64>() else {
            bail!("it is not a number; give one in {base}, or leave the cell blank");
        };
        let figure = figure * unit.unwrap_or(scale);
        ensure!(
            (0.0..=self.max).contains(&figure),
            "it must be from 0 to {} {base}; leave the cell blank if there is no figure",
            self.max
        );
        Ok(Some(figure))
    }
}
