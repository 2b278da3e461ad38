//! Reads the arguments of a search. Which error comes first follows Redis.

use bytes::Bytes;
use pando::collections::sorted_set::SortedSet;

use super::area::{Area, Outline};
use super::grid::Point;
use crate::commands::args::{Error, Result, excerpt, float, integer, keyword};

/// The commands that search.
#[derive(Clone, Copy, PartialEq)]
pub enum SearchForm {
    Radius { may_store: bool },
    RadiusByMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DistanceOrder {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
pub struct SearchOptions<'a> {
    pub with_distance: bool,
    pub with_score: bool,
    pub with_point: bool,
    pub order: Option<DistanceOrder>,
    pub count: Option<usize>,
    /// The search stops at the first `count` members that it finds.
    pub takes_any: bool,
    pub target: Option<&'a Bytes>,
    pub stores_distances: bool,
}

pub fn point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let (longitude, latitude) = float(longitude).zip(float(latitude)).ok_or(Error::NOT_FLOAT)?;
    Some(Point { longitude, latitude }).filter(|it| it.is_on_the_map()).ok_or_else(|| {
        Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

pub fn meters_per(unit: &Bytes) -> Result<f64> {
    match keyword(unit).as_str() {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => Err(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

/// In a missing key, where nothing will be found, any member will do.
fn point_of_member(set: &SortedSet, member: &[u8]) -> Result<Point> {
    match set.score(member)? {
        Some(score) => Ok(Point::of_score(score)),
        None if set.is_empty() => Ok(Point::default()),
        None => Err(Error::fixed("ERR could not decode requested zset member")),
    }
}

/// With the meters in its unit.
fn circle(radius: &[u8], unit: &Bytes) -> Result<(Outline, f64)> {
    match float(radius).ok_or(Error::fixed("ERR need numeric radius"))? {
        ..0.0 => Err(Error::fixed("ERR radius cannot be negative")),
        radius => Ok((Outline::Circle { radius }, meters_per(unit)?)),
    }
}

fn rectangle(width: &[u8], height: &[u8], unit: &Bytes) -> Result<(Outline, f64)> {
    let width = float(width).ok_or(Error::fixed("ERR need numeric width"))?;
    let height = float(height).ok_or(Error::fixed("ERR need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::fixed("ERR height or width cannot be negative"));
    }
    Ok((Outline::Box { width, height }, meters_per(unit)?))
}

/// A search as far as it has been read.
#[derive(Default)]
struct PartialQuery<'a> {
    centre: Option<Point>,
    is_from_member: bool,
    outline: Option<(Outline, f64)>,
    options: SearchOptions<'a>,
}

impl<'a> PartialQuery<'a> {
    /// Reads the arguments that have fixed places, and returns the rest.
    fn read_start(
        &mut self,
        form: SearchForm,
        args: &'a [Bytes],
        set: &SortedSet,
    ) -> Result<&'a [Bytes]> {
        Ok(match form {
            SearchForm::Radius { .. } => {
                self.centre = Some(point(&args[2], &args[3])?);
                self.outline = Some(circle(&args[4], &args[5])?);
                &args[6..]
            }
            SearchForm::RadiusByMember { .. } => {
                self.centre = Some(point_of_member(set, &args[2])?);
                self.outline = Some(match set.is_empty() {
                    // Redis does not look at the radius then.
                    true => (Outline::Circle { radius: 0.0 }, 1.0),
                    false => circle(&args[3], &args[4])?,
                });
                &args[5..]
            }
            SearchForm::Search => &args[2..],
            SearchForm::SearchStore => {
                self.options.target = Some(&args[1]);
                &args[3..]
            }
        })
    }

    /// Reads an option that only `GEOSEARCH` and its twin have. Returns how many values it took.
    fn read_place(&mut self, option: &str, values: &[Bytes], set: &SortedSet) -> Result<usize> {
        let outline = self.outline.map(|(outline, _)| outline);
        match (option, values) {
            ("frommember", [member, ..]) if self.centre.is_none() || self.is_from_member => {
                self.centre = Some(point_of_member(set, member)?);
                self.is_from_member = true;
                Ok(1)
            }
            ("fromlonlat", [longitude, latitude, ..]) if !self.is_from_member => {
                self.centre = Some(point(longitude, latitude)?);
                Ok(2)
            }
            ("byradius", [radius, unit, ..]) if !matches!(outline, Some(Outline::Box { .. })) => {
                self.outline = Some(circle(radius, unit)?);
                Ok(2)
            }
            ("bybox", [width, height, unit, ..])
                if !matches!(outline, Some(Outline::Circle { .. })) =>
            {
                self.outline = Some(rectangle(width, height, unit)?);
                Ok(3)
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn read_options(
        &mut self,
        form: SearchForm,
        mut rest: &'a [Bytes],
        set: &SortedSet,
    ) -> Result<()> {
        use SearchForm::{Radius, RadiusByMember, Search, SearchStore};
        while let Some(word) = rest.split_off_first() {
            let options = &mut self.options;
            match (keyword(word).as_str(), form) {
                ("withdist", _) => options.with_distance = true,
                ("withhash", _) => options.with_score = true,
                ("withcoord", _) => options.with_point = true,
                ("any", _) => options.takes_any = true,
                ("asc", _) => options.order = Some(DistanceOrder::NearestFirst),
                ("desc", _) => options.order = Some(DistanceOrder::FarthestFirst),
                ("count", _) => match integer(rest.split_off_first().ok_or(Error::SYNTAX)?)? {
                    ..=0 => return Err(Error::fixed("ERR COUNT must be > 0")),
                    count => options.count = Some(count as usize),
                },
                (
                    option @ ("store" | "storedist"),
                    Radius { may_store: true } | RadiusByMember { may_store: true },
                ) => {
                    options.target = Some(rest.split_off_first().ok_or(Error::SYNTAX)?);
                    options.stores_distances = option == "storedist";
                }
                ("storedist", SearchStore) => options.stores_distances = true,
                (option, Search | SearchStore) => {
                    rest = &rest[self.read_place(option, rest, set)?..]
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }
}

/// `set` is the one to be searched, in which a member may be the centre.
pub fn parse<'a>(
    form: SearchForm,
    args: &'a [Bytes],
    set: &SortedSet,
) -> Result<(Area, SearchOptions<'a>)> {
    let mut query = PartialQuery::default();
    let rest = query.read_start(form, args, set)?;
    query.read_options(form, rest, set)?;
    let PartialQuery { centre, outline, mut options, .. } = query;

    if options.target.is_some()
        && (options.with_distance || options.with_score || options.with_point)
    {
        let storing = if form == SearchForm::SearchStore {
            "GEOSEARCHSTORE"
        } else {
            "STORE option in GEORADIUS"
        };
        return Err(Error::new(format!(
            "ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
        )));
    }
    let missing = |choice: &str| {
        let command = excerpt(&args[0], 32);
        Error::new(format!("ERR exactly one of {choice} can be specified for {command}"))
    };
    let centre = centre.ok_or_else(|| missing("FROMMEMBER or FROMLONLAT"))?;
    let (outline, meters_per_unit) = outline.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
    match (options.count, options.takes_any) {
        (None, true) => return Err(Error::fixed("ERR the ANY argument requires COUNT argument")),
        (Some(_), false) => _ = options.order.get_or_insert(DistanceOrder::NearestFirst),
        _ => {}
    }
    Ok((Area { centre, outline, meters_per_unit }, options))
}
