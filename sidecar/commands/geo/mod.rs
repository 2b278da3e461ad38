//! Places, kept as the members of a sorted set whose scores are cells of a [`grid`].

mod area;
mod grid;
mod partial_sort;
mod query;
mod search;

use bytes::Bytes;
use pando::collections::context::gather;
use pando::collections::sorted_set::ScoredMember;

use super::args::{Error, Result, keyword};
use super::db::Db;
use super::sorted_sets;
use super::sorted_sets::members::store;
use super::spec::{Keys, Spec, read, write};
use crate::resp::reply::Reply;
use grid::Point;
use query::SearchForm::{self, Radius, RadiusByMember, Search, SearchStore};
use query::{SearchOptions, meters_per};
use search::FoundMember;

pub const COMMANDS: &[Spec] = &[
    write("geoadd", -5, add),
    read("geodist", -4, distance),
    read("geohash", -2, |db, args| {
        let points = points(db, &args[1], &args[2..])?.into_iter();
        Ok(points.map(|point| point.map_or(Reply::Nil, |it| Reply::text(it.geohash()))).collect())
    }),
    read("geopos", -2, |db, args| {
        let points = points(db, &args[1], &args[2..])?.into_iter();
        Ok(points.map(|point| point.map_or(Reply::NilArray, point_reply)).collect())
    }),
    write("georadius", -6, |db, args| search(db, args, Radius { may_store: true }))
        .keys(Keys::FirstAndStored { options_at: 6 }),
    read("georadius_ro", -6, |db, args| search(db, args, Radius { may_store: false })),
    write("georadiusbymember", -5, |db, args| search(db, args, RadiusByMember { may_store: true }))
        .keys(Keys::FirstAndStored { options_at: 5 }),
    read("georadiusbymember_ro", -5, |db, args| {
        search(db, args, RadiusByMember { may_store: false })
    }),
    read("geosearch", -7, |db, args| search(db, args, Search)),
    write("geosearchstore", -8, |db, args| search(db, args, SearchStore)).keys(Keys::FIRST_TWO),
];

/// It is a `ZADD` with the same options.
fn add(db: &mut Db, args: &[Bytes]) -> Result {
    let options = args[2..].iter().map(keyword);
    let options =
        Vec::from_iter(options.take_while(|it| ["nx", "xx", "ch"].contains(&it.as_str())));
    let has = |option| options.iter().any(|it| it == option);
    let (start, places) = args.split_at(2 + options.len());
    if !places.len().is_multiple_of(3) || has("nx") && has("xx") {
        return Err(Error::SYNTAX);
    }
    let mut zadd = start.to_vec();
    for place in places.chunks(3) {
        let score = query::point(&place[0], &place[1])?.score();
        zadd.extend([score.to_string().into(), place[2].clone()]);
    }
    sorted_sets::add(db, &zadd, false)
}

fn points(db: &mut Db, key: &[u8], members: &[Bytes]) -> Result<Vec<Option<Point>>> {
    let set = db.sorted_set(key)?;
    let scores = gather(members.iter().map(|member| set.score(member)))?;
    Ok(scores.into_iter().map(|score| score.map(Point::of_score)).collect())
}

fn point_reply(point: Point) -> Reply {
    Reply::Array(vec![Reply::Double(point.longitude), Reply::Double(point.latitude)])
}

/// Four decimals. Redis scales before it rounds, which can differ from rounding the number itself.
fn distance_reply(distance: f64) -> Reply {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    Reply::text(format!("{}.{:04}", scaled / 10_000, scaled % 10_000))
}

fn distance(db: &mut Db, args: &[Bytes]) -> Result {
    let meters_per_unit = match &args[4..] {
        [] => 1.0,
        [unit] => meters_per(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    Ok(match points(db, &args[1], &args[2..4])?[..] {
        [Some(from), Some(to)] => distance_reply(from.meters_to(to) / meters_per_unit),
        _ => Reply::Nil,
    })
}

fn search(db: &mut Db, args: &[Bytes], form: SearchForm) -> Result {
    let set = db.sorted_set(&args[if form == SearchStore { 2 } else { 1 }])?;
    let (area, options) = query::parse(form, args, &set)?;
    let found = search::find(&set, &area, &options)?.into_iter();
    let found = found.map(|FoundMember { scored, meters }| (scored, meters / area.meters_per_unit));
    let Some(target) = options.target else {
        return Ok(found
            .map(|(scored, distance)| member_reply(scored, distance, &options))
            .collect());
    };
    let mut members =
        Vec::from_iter(found.map(|(scored, distance)| match options.stores_distances {
            true => ScoredMember { score: distance, ..scored },
            false => scored,
        }));
    members.sort_by(ScoredMember::order);
    let event = if form == SearchStore { "geosearchstore" } else { "georadiusstore" };
    store(db, target, &members, event)
}

fn member_reply(scored: ScoredMember, distance: f64, options: &SearchOptions) -> Reply {
    let ScoredMember { member, score } = scored;
    let details = [
        options.with_distance.then(|| distance_reply(distance)),
        options.with_score.then_some(Reply::Integer(score as i64)),
        options.with_point.then(|| point_reply(Point::of_score(score))),
    ];
    if details.iter().all(Option::is_none) {
        return Reply::Bulk(member);
    }
    [Reply::Bulk(member)].into_iter().chain(details.into_iter().flatten()).collect()
}
