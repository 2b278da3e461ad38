//! The 80-bit floats with which Redis adds in `INCRBYFLOAT`, so that 0.1 + 0.2 gives 0.3 here too.

use bytes::Bytes;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use super::args::{Error, Result};

const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // Rust's grammar is C's, and stricter than the crate's.
        let rough: f64 = text.parse().ok().filter(|number: &f64| !number.is_nan())?;
        if rough.is_infinite() && !text.contains(|c: char| c.is_ascii_digit()) {
            return Some(Self(X87DoubleExtended::INFINITY));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        (!parsed.status.intersects(Status::OVERFLOW | Status::UNDERFLOW))
            .then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, to 17 decimal places without trailing zeros.
    pub fn plus(self, other: Self) -> Result<Bytes> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
        }
        let bits = sum.to_bits();
        let mantissa = u128::from(bits as u64);
        let exponent = (bits >> 64 & 0x7fff) as i32 - 16_383 - 63;
        let mut digits =
            divide_by_power_of_two(mantissa * 10u128.pow(DECIMALS), -exponent.min(0) as u32)
                .to_string();
        for _ in 0..exponent {
            digits = doubled(&digits);
        }
        let digits = format!("{digits:0>width$}", width = DECIMALS as usize + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS as usize);
        let text = format!("{whole}.{fraction}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        Ok(format!("{}{text}", if sum.is_negative() && text != "0" { "-" } else { "" }).into())
    }
}

/// Rounds a tie to the even neighbour.
fn divide_by_power_of_two(number: u128, power: u32) -> u128 {
    match power {
        0 => number,
        1..127 => (number + (1 << (power - 1)) - 1 + (number >> power & 1)) >> power,
        _ => 0,
    }
}

fn doubled(digits: &str) -> String {
    let digits = [b"0", digits.as_bytes(), b"0"].concat();
    let doubled = digits
        .windows(2)
        .map(|pair| char::from(b'0' + (pair[0] - b'0') % 5 * 2 + u8::from(pair[1] >= b'5')));
    doubled.skip_while(|digit| *digit == '0').collect()
}
