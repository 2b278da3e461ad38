//! The decimal digits of a double, by Loitsch's Grisu2 ("Printing Floating-Point Numbers Quickly and
//! Accurately with Integers", 2010), which Redis uses.
//!
//! They always parse back to the same number. For about one number in a thousand they are not the
//! fewest that do, so Rust's own formatting would differ from Redis's.

use std::sync::LazyLock;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

const HIDDEN_BIT: u64 = 1 << 52;
/// A number is scaled by a power of ten until its exponent is at least this, and at most -32.
const LEAST_SCALED_EXPONENT: i32 = -60;

/// `digits * 10^last_place`
pub struct Decimal {
    pub digits: u64,
    pub last_place: i32,
}

/// Ten to the `power` is about `significand * 2^exponent`.
struct PowerOfTen {
    power: i32,
    significand: u64,
    exponent: i32,
}

/// Every eighth one. An 80-bit float has just the 64 bits of significand that they need.
static POWERS: LazyLock<Vec<PowerOfTen>> = LazyLock::new(|| {
    let power_of_ten = |power| {
        let float: X87DoubleExtended = format!("1e{power}").parse().expect("it is a number");
        PowerOfTen { power, significand: float.to_bits() as u64, exponent: float.ilogb() - 63 }
    };
    (-348..=340).step_by(8).map(power_of_ten).collect()
});

/// The number must be finite and above zero.
pub fn decimal(number: f64) -> Decimal {
    let (fraction, biased) =
        (number.to_bits() % HIDDEN_BIT, (number.to_bits() / HIDDEN_BIT) as i32);
    let significand = if biased == 0 { fraction } else { fraction + HIDDEN_BIT };
    // In quarters of its last place, with the points halfway to its two neighbours.
    let middle = 4 * significand;
    let (low, high) = (middle - if significand == HIDDEN_BIT { 1 } else { 2 }, middle + 2);
    let shift = high.leading_zeros();
    let exponent = biased.max(1) - 1075 - 2 - shift as i32;

    let scaled_exponent = |scale: &PowerOfTen| exponent + scale.exponent + 64;
    let scale = &POWERS[POWERS.partition_point(|it| scaled_exponent(it) < LEAST_SCALED_EXPONENT)];
    let [low, middle, high] = [low, middle, high]
        .map(|it| (u128::from(it << shift) * u128::from(scale.significand) + (1 << 63)) >> 64);
    // Scaling may be out by one, so the interval shrinks by that much.
    let Decimal { digits, last_place } =
        shortest_within(low + 1, middle, high - 1, -scaled_exponent(scale));
    Decimal { digits, last_place: last_place - scale.power }
}

/// Takes digits of `high` until they are within reach of `low`, and then lowers the last toward
/// `middle`. All three have `point` bits after the binary point, and at most ten digits before it.
fn shortest_within(low: u128, middle: u128, mut high: u128, point: i32) -> Decimal {
    let (mut slack, mut excess) = (high - low, high - middle);
    let mut last_place = 9;
    let mut unit = 10u128.pow(9) << point;
    while high % unit > slack || high % unit == slack && last_place < 0 {
        if last_place > 0 {
            unit /= 10;
        } else {
            [high, slack, excess] = [high, slack, excess].map(|it| it * 10);
        }
        last_place -= 1;
    }
    let (mut digits, mut rest) = ((high / unit) as u64, high % unit);
    while rest + unit <= slack && 2 * rest + unit < 2 * excess {
        digits -= 1;
        rest += unit;
    }
    Decimal { digits, last_place }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use crate::resp::reply::format_double;

    #[test]
    fn a_double_has_the_digits_of_redis_where_fewer_would_do() {
        for text in
            ["-80.41545709540151", "210.68765071483801", "99999999999999990000000", "5e-324"]
        {
            assert_eq!(format_double(text.parse().unwrap()), text);
        }
    }

    #[test]
    fn any_double_parses_back() {
        let mut rng = SmallRng::seed_from_u64(1);
        let random = std::iter::repeat_with(|| f64::from_bits(rng.random())).take(100_000);
        for number in random.chain([f64::MAX, f64::MIN_POSITIVE]).filter(|it| it.is_finite()) {
            assert_eq!(format_double(number).parse(), Ok(number));
        }
    }
}
