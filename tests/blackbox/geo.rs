//! The geo commands, byte for byte beside a real Redis, and what a search of a large set costs.

use std::io::BufReader;
use std::net::TcpStream;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::differential::Wire;
use crate::support::*;

/// Lower-case words stand for the choices in `fill`, `a|b` for either, and `?a,b` for an option.
const FORMS: &str = "\
GEOADD key ?NX|XX ?CH places
GEOADD key places
ZADD key score member
ZRANGE out 0 -1 WITHSCORES
GEOPOS|GEOHASH key ?member member
GEODIST key member member ?unit
GEORADIUS|GEORADIUS_RO key point size unit options
GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO key member size unit options
GEORADIUS key point size unit ?COUNT,count STORE|STOREDIST out ?DESC
GEORADIUSBYMEMBER key member size unit STORE|STOREDIST out ?ANY ?COUNT,count
GEOSEARCH key centre outline options
GEOSEARCH key outline options centre
GEOSEARCH key ?centre ?outline ?centre ?outline options
GEOSEARCHSTORE out key centre outline ?STOREDIST ?ASC|DESC ?COUNT,count";

/// Near a city, on either side of the date line, near a pole, on the map's edges, or anywhere.
fn point(rng: &mut SmallRng) -> Vec<String> {
    let mut within = |reach: f64| rng.random_range(-reach..reach);
    let choices = [
        (13.0 + within(0.01), 38.0 + within(0.01)),
        (13.0 + within(2.0), 38.0 + within(2.0)),
        // Many members share these few points, and so a distance.
        (13.0 + within(2.0).round(), 38.0),
        ((179.0 + within(1.0)) * within(1.0).signum(), within(2.0)),
        (within(180.0), 80.0 + within(5.0)),
        (180.0 * within(1.4).round(), 85.051_128_78 * within(1.4).round()),
        (within(181.0), within(85.1)),
    ];
    let (longitude, latitude) = choices.choose(rng).unwrap();
    vec![longitude.to_string(), latitude.to_string()]
}

fn expand(form: &str, rng: &mut SmallRng) -> Vec<String> {
    form.split([' ', ',']).flat_map(|word| fill(word, rng)).collect()
}

fn words(form: &str, rng: &mut SmallRng) -> Vec<String> {
    let word = |word: &str| match word.strip_prefix('?') {
        Some(_) if rng.random_bool(0.6) => Vec::new(),
        option => expand(option.unwrap_or(word), rng),
    };
    form.split(' ').flat_map(word).collect()
}

fn fill(word: &str, rng: &mut SmallRng) -> Vec<String> {
    let choices: &[&str] = match *word.split('|').collect::<Vec<_>>().choose(rng).unwrap() {
        "key" if rng.random_bool(0.08) => &["STRING", "MISSING"],
        "key" => &["G1", "G2"],
        "out" => &["OUT"],
        "unit" => &["m", "km", "KM", "km", "ft", "mi"],
        "count" => &["1", "2", "5", "20", "100"],
        "score" => &["0", "1.5", "-7", "4503599627370495", "1e17", "1e19", "inf", "-inf"],
        "size" => &["0", "0.5", "30", "150", "800", "3000", "12000", "50000", "1e9"],
        "centre" => &["FROMMEMBER member", "FROMLONLAT point"],
        "outline" => &["BYRADIUS size unit", "BYBOX size size unit"],
        "options" => &["?WITHDIST ?WITHCOORD ?WITHHASH ?ASC|DESC ?COUNT,count ?COUNT,count,ANY"],
        "places" => {
            return (0..rng.random_range(1..9)).flat_map(|_| words("point member", rng)).collect();
        }
        "point" => return point(rng),
        // A set of them all is paged.
        "member" => return vec![format!("place-{}", rng.random_range(0..600))],
        literal => return vec![literal.into()],
    };
    words(choices.choose(rng).unwrap(), rng)
}

fn random_command(rng: &mut SmallRng) -> Vec<String> {
    let mut command = words(FORMS.lines().collect::<Vec<_>>().choose(rng).unwrap(), rng);
    match rng.random_range(0..30) {
        _ if command[0].starts_with('Z') => {}
        0 => drop(command.pop()),
        1 => command.push("EXTRA".into()),
        2 | 3 => {
            let at = rng.random_range(2..command.len().max(3));
            let garbled = *["", "x", "-1", "nan", "200", "inf"].choose(rng).unwrap();
            command.get_mut(at).into_iter().for_each(|word| *word = garbled.into());
        }
        _ => {}
    }
    command
}

#[test]
fn a_search_of_a_large_set_fetches_the_pages_of_all_its_cells_together() {
    let cluster = start(CODED);
    let mut writer = cluster.nodes[4].client();
    // A grid of 200 by 200 points, about a kilometre apart.
    for row in 0..200 {
        let place =
            |column| (f64::from(column) / 100.0, f64::from(row) / 100.0, format!("{column}/{row}"));
        run::<()>(&mut writer, ("GEOADD", "places", Vec::from_iter((0..200).map(place))));
    }
    let reader = &cluster.nodes[5];
    let found: Vec<String> = run(&mut reader.client(), ("GEORADIUS_RO", "places", 1, 1, 1.2, "km"));
    assert_eq!(found.len(), 5, "{found:?}");
    // One fetch for each level of the tree, and one for the leaves between the ends of the cells.
    let fetches = reader.metric("page_fetch");
    assert!((1.0..=3.0).contains(&fetches), "{fetches}");
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn geo_replies_are_those_of_redis() {
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let steps: usize = std::env::var("COMMANDS").map_or(5000, |it| it.parse().unwrap());
    let mut differences = 0;
    for protocol in [2, 3] {
        let sockets =
            [TcpStream::connect(("127.0.0.1", redis.port)).unwrap(), cluster.nodes[3].socket()];
        let mut wires = sockets.map(|it| Wire(BufReader::new(it)));
        for wire in &mut wires {
            wire.ask(&["HELLO", &protocol.to_string()]);
            wire.ask(&["FLUSHALL"]);
            wire.ask(&["SET", "STRING", "x"]);
        }
        let mut rng = SmallRng::seed_from_u64(protocol);
        for _ in 0..steps {
            let command = random_command(&mut rng);
            let [theirs, ours] = wires.each_mut().map(|wire| wire.ask(&command));
            if theirs != ours {
                differences += 1;
                println!("{command:?}\n  redis {theirs:?}\n  pando {ours:?}");
            }
        }
    }
    assert_eq!(differences, 0, "in {steps} steps of each protocol");
}
