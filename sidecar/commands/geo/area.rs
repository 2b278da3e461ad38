//! The circle or box that a search covers, and the cells in which its members can be.

use super::grid::{Cell, EARTH_RADIUS_METERS, FINEST_LEVEL, Point, RADIANS_PER_DEGREE};

const HALF_MAP_WIDTH_METERS: f64 = 20_037_726.37;
/// Steps east and north from the middle cell. Unsorted results come in this order.
const SEARCH_ORDER: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In the client's unit.
#[derive(Clone, Copy)]
pub enum Outline {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Point,
    pub outline: Outline,
    pub meters_per_unit: f64,
}

impl Area {
    /// The point's distance from the centre in meters, if it is within the area.
    pub fn meters_if_within(&self, point: Point) -> Option<f64> {
        let meters = self.centre.meters_to(point);
        let is_outside = match self.outline {
            Outline::Circle { radius } => meters > radius * self.meters_per_unit,
            Outline::Box { width, height } => {
                let abreast = Point { latitude: point.latitude, ..self.centre };
                point.meters_in_latitude(self.centre) > height * self.meters_per_unit / 2.0
                    || point.meters_to(abreast) > width * self.meters_per_unit / 2.0
            }
        };
        (!is_outside).then_some(meters)
    }

    /// The south-western and north-eastern corners of a box around it.
    fn corners(&self) -> (Point, Point) {
        let (half_width, half_height) = match self.outline {
            Outline::Circle { radius } => (radius, radius),
            Outline::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let radians = |units: f64| self.meters_per_unit * units / EARTH_RADIUS_METERS;
        let Point { longitude, latitude } = self.centre;
        let up = radians(half_height) / RADIANS_PER_DEGREE;
        // It spans the most degrees at the edge that is nearer to a pole.
        let widest_at = if latitude < 0.0 { latitude - up } else { latitude + up };
        let across =
            radians(half_width) / (widest_at * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (
            Point { longitude: longitude - across, latitude: latitude - up },
            Point { longitude: longitude + across, latitude: latitude + up },
        )
    }

    /// The level at which a cell is about as large as the area.
    fn likely_level(&self) -> u32 {
        let reach = match self.outline {
            Outline::Circle { radius } => radius,
            Outline::Box { width, height } => {
                ((width / 2.0) * (width / 2.0) + (height / 2.0) * (height / 2.0)).sqrt()
            }
        };
        let doubled =
            std::iter::successors(Some(reach * self.meters_per_unit), |it| Some(it * 2.0));
        let doublings = doubled.take(64).take_while(|it| *it < HALF_MAP_WIDTH_METERS).count();
        // Cells get narrower toward the poles.
        let narrowing = [66.0, 80.0].iter().filter(|it| self.centre.latitude.abs() > **it).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, FINEST_LEVEL)
    }

    /// Up to nine different cells that together cover it.
    pub fn cells(&self) -> Vec<Cell> {
        let (low, high) = self.corners();
        let mut level = self.likely_level();
        let middle = Cell::around(self.centre, level);
        let sticks_out = middle.neighbour(0, 1).north_east().latitude < high.latitude
            || middle.neighbour(0, -1).south_west().latitude > low.latitude
            || middle.neighbour(1, 0).north_east().longitude < high.longitude
            || middle.neighbour(-1, 0).south_west().longitude > low.longitude;
        if sticks_out && level > 1 {
            level -= 1;
        }

        let middle = Cell::around(self.centre, level);
        let is_beyond_reach = |eastward, northward| {
            northward < 0 && middle.south_west().latitude < low.latitude
                || northward > 0 && middle.north_east().latitude > high.latitude
                || eastward < 0 && middle.south_west().longitude < low.longitude
                || eastward > 0 && middle.north_east().longitude > high.longitude
        };
        let needed =
            SEARCH_ORDER.into_iter().filter(|it| level == 1 || !is_beyond_reach(it.0, it.1));
        let mut cells = Vec::from_iter(needed.map(|(east, north)| middle.neighbour(east, north)));
        // On the coarsest grid, opposite neighbours are one cell.
        cells.dedup();
        cells
    }
}
