//! Points on the earth, and the grid whose cells are a sorted set's scores.
//!
//! Replies must agree with Redis's to the last digit, so the order of the floating-point
//! operations here and in [`super::area`] matters.

use std::f64::consts::PI;
use std::ops::Range;

pub const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
pub const RADIANS_PER_DEGREE: f64 = PI / 180.0;
/// A score has this many bits of each coordinate.
pub const FINEST_LEVEL: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// One of the `2^level` by `2^level` parts of the map. A point on the map's eastern or northern
/// edge has a column or row just beyond it, as in Redis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

/// Which of the `2^level` parts of `-limit..limit` holds `degrees`.
fn part_of(degrees: f64, limit: f64, level: u32) -> u32 {
    ((degrees + limit) / (2.0 * limit) * f64::from(1 << level)) as u32
}

/// Where such a part begins.
fn start_of(part: u32, limit: f64, level: u32) -> f64 {
    -limit + f64::from(part) / f64::from(1 << level) * (2.0 * limit)
}

/// Puts a zero above each bit.
fn spread(bits: u32) -> u64 {
    (0..32).fold(0, |wide, at| wide | u64::from(bits >> at & 1) << (2 * at))
}

/// Takes every other bit, from the lowest.
fn squeeze(bits: u64) -> u32 {
    (0..32).fold(0, |narrow, at| narrow | ((bits >> (2 * at) & 1) as u32) << at)
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> u64 {
        Cell::around(self, FINEST_LEVEL).number()
    }

    /// The middle of the score's cell. `ZADD` can give a member any score, and one that is no
    /// cell's is converted as Redis does on x86-64.
    pub fn of_score(score: f64) -> Self {
        let bits = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        let cell = Cell { column: squeeze(bits >> 1), row: squeeze(bits), level: FINEST_LEVEL };
        let (low, high) = (cell.south_west(), cell.north_east());
        let middle = |low: f64, high: f64, limit: f64| ((low + high) / 2.0).clamp(-limit, limit);
        Self {
            longitude: middle(low.longitude, high.longitude, MAX_LONGITUDE),
            latitude: middle(low.latitude, high.latitude, MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose grid reaches the poles. A score has no bits for its last letter.
    pub fn geohash(self) -> Vec<u8> {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = part_of(self.latitude, 90.0, FINEST_LEVEL);
        let bits = Cell { row, ..Cell::around(self, FINEST_LEVEL) }.number();
        let letter = |index: u32| LETTERS[(bits >> (2 * FINEST_LEVEL - 5 * index)) as usize % 32];
        (1..=10).map(letter).chain([b'0']).collect()
    }

    /// How far north or south the other is.
    pub fn meters_in_latitude(self, other: Self) -> f64 {
        let [from, to] = [self, other].map(|it| it.latitude * RADIANS_PER_DEGREE);
        EARTH_RADIUS_METERS * (to - from).abs()
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let [from, to] = [self, other].map(|it| it.longitude * RADIANS_PER_DEGREE);
        let across = ((to - from) / 2.0).sin();
        if across == 0.0 {
            return self.meters_in_latitude(other);
        }
        let [from, to] = [self, other].map(|it| it.latitude * RADIANS_PER_DEGREE);
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().asin()
    }
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        Self {
            column: part_of(point.longitude, MAX_LONGITUDE, level),
            row: part_of(point.latitude, MAX_LATITUDE, level),
            level,
        }
    }

    fn number(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// Those of all the points in it.
    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    /// The map wraps around at each edge.
    pub fn neighbour(self, eastward: i32, northward: i32) -> Self {
        let moved = |part: u32, by: i32| match by {
            0 => part,
            _ => part.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: moved(self.column, eastward), row: moved(self.row, northward), ..self }
    }

    pub fn south_west(self) -> Point {
        Point {
            longitude: start_of(self.column, MAX_LONGITUDE, self.level),
            latitude: start_of(self.row, MAX_LATITUDE, self.level),
        }
    }

    pub fn north_east(self) -> Point {
        Self { column: self.column.wrapping_add(1), row: self.row.wrapping_add(1), ..self }
            .south_west()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn palermo_and_catania_are_where_redis_puts_them() {
        let palermo = Point { longitude: 13.361389, latitude: 38.115556 }.score();
        let catania = Point { longitude: 15.087269, latitude: 37.502669 }.score();
        assert_eq!((palermo, catania), (3_479_099_956_230_698, 3_479_447_370_796_909));
        let [palermo, catania] = [palermo, catania].map(|it| Point::of_score(it as f64));
        assert_eq!(palermo, Point { longitude: 13.361389338970184, latitude: 38.1155563954963 });
        assert_eq!(palermo.geohash(), b"sqc8b49rny0");
        assert_eq!(format!("{:.4}", palermo.meters_to(catania)), "166274.1516");
    }
}
