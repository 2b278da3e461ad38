//! Sends the same random commands to a real Redis and to Pando, and compares the bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// Lower-case words stand for the choices in `fill`, `a|b` for either, and `?a,b` for an option.
const FORMS: &str = include_str!("differential.txt");
/// Those that take values past the size at which they are paged, and back.
const PAGING_FORMS: &str = include_str!("differential_paging.txt");
/// These have keys of their own, and need many steps to build up groups and deliveries.
const STREAM_FORMS: &str = include_str!("differential_streams.txt");
const FIELD_FORMS: &str = include_str!("differential_fields.txt");
const SCRIPT_FORMS: &str = include_str!("differential_scripts.txt");
const LIBRARIES: &[&str] = &[
    "#!lua name=one\nredis.register_function('bump', function(k) return (redis.call('INCR', k[1])) end)",
    "#!lua name=one\nredis.register_function('fail', function() error('oops') end)",
    "#!lua name=two\nredis.register_function{function_name = 'peek', description = 'looks', \
     flags = {'no-writes'}, callback = function(k) return (redis.call('GET', k[1])) end}",
    "#!lua name=two\nredis.register_function('bump', function() return cjson.encode{1} end)",
    "#!lua name=two\nredis.call('PING')",
    "#!lua name=two\nredis.register_function{function_name = 'x', callback = 1}",
    "#!lua name=two\nreturn (",
    "#!lua name=two\nreturn 1",
    "#!lua name=t-o\nreturn 1",
    "#!lua\nreturn 1",
    "return 1",
];
/// Thirty of these are too heavy to stay whole, and ten too light to stay paged.
const LONG_ITEM_BYTES: usize = 300;
const LONG_ITEMS: usize = 60;

fn long_items(rng: &mut SmallRng, most: usize) -> impl Iterator<Item = String> + use<> {
    let count = rng.random_range(1..=most);
    let first = rng.random_range(0..=LONG_ITEMS - count);
    (first..first + count).map(|number| format!("{number:x<LONG_ITEM_BYTES$}"))
}

fn fill(word: &str, rng: &mut SmallRng) -> Vec<String> {
    if let Some(option) = word.strip_prefix('?') {
        let is_given = rng.random_bool(0.4);
        return option.split(',').filter(|_| is_given).flat_map(|word| fill(word, rng)).collect();
    }
    let choices = match *word.split('|').collect::<Vec<_>>().choose(rng).unwrap() {
        "any" => "s1 s2 l1 l2 t1 t2 z1 z2 h1 x1 none",
        "str" => "s1 s2",
        "list" => "l1 l2",
        "set" => "t1 t2",
        "zset" => "z1 z2",
        "hash" => "h1",
        "lexset" => "x1",
        "item" => "a b c dd 1 2 10 -3",
        "value" => "hello ohmytext mynewtext 0 7 -12 3.5 0.1 9223372036854775807 é",
        "int" => "0 1 2 3 5 9 -1 -2 -4 -100 100",
        "count" => "0 1 2 3 10",
        "float" => "0 1 2 -1 1.5 0.1 -2.25 1e3 1e22 3e-7 123456789.123 inf -inf",
        "bound" => "-inf +inf 0 1 (1 2 (2 1.5 1000",
        "lex" => "- + [a (a [b (c [dd [1",
        "ttl" => "100000 200000 -1 0",
        "when" => "4102444800 4102444900 1 -5",
        "whenms" => "4102444800000 4102444900123 1",
        "field" => "u4 i8 u8 i64 u63 i5",
        "offset" => "0 3 9 #1 #2 70",
        "stream" => "m1 m2",
        "sketch" => "p1 p2",
        "group" => "g1 g1 g1 g2",
        "consumer" => "ann bob",
        "refs" => "KEEPREF DELREF ACKED",
        "id" => "0 1 1-1 2 2-1 3 3-1 3-2 5 5-1 5-2 5-3 8-1 13 99",
        "edge" => "- - + + 0 2 (2 3-1 (3-1 5 (5-2 13",
        "newid" => "1-* 2-* 3-* 5-* 5-* 8-* 8-* 13-* 13-* 3-2 0-0",
        "many" => {
            return (0..rng.random_range(1..900))
                .map(|_| rng.random::<u32>().to_string())
                .collect();
        }
        "library" => return vec![(*LIBRARIES.choose(rng).unwrap()).into()],
        "wide" => "0 1 7 13 29 44 61 130 -1 -8 -15 -33 -70",
        "far" => "0 1015 1016 1017 4000 8191 8193 20000 70000",
        "long" => return long_items(rng, 1).collect(),
        "longs" => return long_items(rng, LONG_ITEMS).collect(),
        "chunk" => return vec![long_items(rng, 20).collect()],
        "zeroed" => return long_items(rng, LONG_ITEMS).flat_map(|it| ["0".into(), it]).collect(),
        "scored" => {
            let items = long_items(rng, LONG_ITEMS);
            return items.flat_map(|it| [fill("float", rng).remove(0), it]).collect();
        }
        literal => return vec![literal.into()],
    };
    // Now and then a key of the wrong type.
    let is_key = choices
        .split(' ')
        .all(|it| it.len() == 2 && it.ends_with(['1', '2']) && it.starts_with(char::is_alphabetic));
    let choices = if is_key && word != "lexset" && rng.random_bool(0.06) {
        "s1 l1 t1 z1 h1 none"
    } else {
        choices
    };
    vec![(*choices.split(' ').collect::<Vec<_>>().choose(rng).unwrap()).into()]
}

#[derive(Clone, Copy, PartialEq)]
enum Focus {
    Everything,
    Paging,
    Streams,
    Fields,
    Scripts,
    /// The other forms, with the keyspace events that they cause.
    Events,
}

fn random_command(focus: Focus, rng: &mut SmallRng) -> Vec<String> {
    let forms = match focus {
        Focus::Paging if rng.random_bool(0.4) => PAGING_FORMS,
        Focus::Streams => STREAM_FORMS,
        Focus::Fields => FIELD_FORMS,
        Focus::Scripts => SCRIPT_FORMS,
        Focus::Events => [FORMS, FORMS, FORMS, STREAM_FORMS, FIELD_FORMS].choose(rng).unwrap(),
        _ => FORMS,
    };
    // Redis leaves the parts of a large scan to chance, and LCS on long strings takes too long.
    let is_unfit = |line: &str| {
        matches!(focus, Focus::Paging | Focus::Events)
            && ["SSCAN", "HSCAN", "ZSCAN", "LCS"].iter().any(|it| line.starts_with(it))
    };
    let forms: Vec<&str> = forms
        .lines()
        .filter(|line| !(line.is_empty() || line.starts_with('#') || is_unfit(line)))
        .collect();
    let form = *forms.choose(rng).unwrap();
    if let Some((script, rest)) = form.strip_prefix("EVAL ").and_then(|form| form.split_once(" ; "))
    {
        return ["EVAL".into(), script.replace("\\n", "\n")]
            .into_iter()
            .chain(rest.split(' ').flat_map(|word| fill(word, rng)))
            .collect();
    }
    let mut command: Vec<String> = form.split(' ').flat_map(|word| fill(word, rng)).collect();
    // A garbled wait could last for ever, and a garbled time could fall within the test.
    let is_delicate = command[0].starts_with("BL")
        || command[0].starts_with("BR")
        || command[0].starts_with("BZ")
        || form.contains("ttl")
        || form.starts_with("HEXPIRE|")
        || form.contains("BLOCK");
    match rng.random_range(0..30) {
        _ if is_delicate || command.len() < 3 || form.contains("lexset") => {}
        // Without its count, or with a small one, the pick is left to chance.
        _ if form.contains("0|100") => {}
        0 => drop(command.pop()),
        1 => command.push("EXTRA".into()),
        2 | 3 => {
            let at = rng.random_range(2..command.len());
            command[at] =
                (*["", "x", "1.5", "-1", " 1", "nan", "99999999999999999999"].choose(rng).unwrap())
                    .into();
        }
        _ => {}
    }
    command
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    text: String,
    items: Vec<Frame>,
}

/// Its lines, with spaces between them.
impl std::fmt::Debug for Frame {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(self.text.replace("\\r\\n", " ").trim_end())?;
        self.items.iter().try_for_each(|item| write!(out, " {item:?}"))
    }
}

pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn ask(&mut self, command: &[impl AsRef<str>]) -> Frame {
        let args: Vec<&str> = command.iter().map(AsRef::as_ref).collect();
        self.0.get_mut().write_all(&redis::Cmd::new().arg(args).get_packed_command()).unwrap();
        self.read()
    }

    pub fn read(&mut self) -> Frame {
        let mut bytes = Vec::new();
        self.0.read_until(b'\n', &mut bytes).unwrap();
        let count = String::from_utf8_lossy(&bytes[1..]).trim().parse::<u64>().ok();
        let items = match (bytes[0], count) {
            (b'$' | b'=', Some(length)) => {
                self.0.by_ref().take(length + 2).read_to_end(&mut bytes).map(|_| 0).unwrap()
            }
            (b'*' | b'~' | b'>', Some(count)) => count,
            (b'%', Some(count)) => 2 * count,
            _ => 0,
        };
        Frame {
            text: bytes.escape_ascii().to_string(),
            items: (0..items).map(|_| self.read()).collect(),
        }
    }
}

fn normalise_stream_info(frame: &mut Frame) {
    // Besides times, these are Redis's own structures, and what came after Redis 8.2.
    let unlike = ["idle", "inactive", "-time", "radix-tree", "idmp-", "pids-", "iids-", "nacked-"];
    while let Some(at) =
        frame.items.iter().position(|it| unlike.iter().any(|name| it.text.contains(name)))
    {
        frame.items.drain(at..at + 2);
    }
    if !frame.items.is_empty() {
        frame.text.truncate(1);
    }
    frame.items.retain(|it| !(it.text.starts_with(':') && it.text.len() > 15));
    frame.items.iter_mut().for_each(normalise_stream_info);
}

/// Redis keeps a score of -0 only in some of its encodings.
fn drop_sign_of_zero(frame: &mut Frame) {
    if frame.text.starts_with(",-0\\r") {
        frame.text.remove(1);
    }
    frame.items.iter_mut().for_each(drop_sign_of_zero);
}

/// Takes out what Redis leaves to chance or to the clock.
fn normalise(command: &[String], has_unordered_hashes: bool, frame: &mut Frame) {
    drop_sign_of_zero(frame);
    match command[0].as_str() {
        "XINFO" => normalise_stream_info(frame),
        "XPENDING" if command.len() > 3 => {
            frame.items.iter_mut().for_each(|it| _ = it.items.remove(2))
        }
        "HKEYS" | "HVALS" | "HGETALL" if has_unordered_hashes => frame.items.sort(),
        "EVAL" if has_unordered_hashes && command[1].contains("HGETALL") => frame.items.sort(),
        "SMEMBERS" | "SUNION" | "SINTER" | "SDIFF" | "KEYS" | "SPOP" | "SRANDMEMBER"
        | "HRANDFIELD" | "ZRANDMEMBER" => frame.items.sort(),
        "SSCAN" | "SCAN" => frame.items.iter_mut().for_each(|page| page.items.sort()),
        "TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME"
            if frame.text.len() > 8
                && !frame.text.starts_with(":4102444")
                && frame.text.starts_with(':') =>
        {
            frame.text = "a time".into();
        }
        _ => {}
    }
}

/// The events since the last call. A message marks their end.
fn take_events(commander: &mut Wire, subscriber: &mut Wire) -> Vec<Frame> {
    commander.ask(&["PUBLISH", "__keyspace@end", "the end"]);
    let messages = std::iter::repeat_with(|| subscriber.read());
    messages.take_while(|message| !message.items[3].text.contains("the end")).collect()
}

fn compare(protocol: &str, seed: u64, focus: Focus) {
    let has_pages = focus == Focus::Paging;
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let connect = || {
        [TcpStream::connect(("127.0.0.1", redis.port)).unwrap(), cluster.nodes[3].socket()]
            .map(|it| Wire(BufReader::new(it)))
    };
    let mut wires = connect();
    let mut subscribers = connect();
    let mut events_seen = 0;
    // When a key expires is up to the clocks.
    for subscriber in subscribers.iter_mut().filter(|_| focus == Focus::Events) {
        subscriber.ask(&["CONFIG", "SET", "notify-keyspace-events", "Kg$lshztdnoc"]);
        subscriber.ask(&["PSUBSCRIBE", "__keyspace@*"]);
    }
    wires.iter_mut().for_each(|wire| drop(wire.ask(&["HELLO", protocol])));

    let usual_steps =
        if matches!(focus, Focus::Fields | Focus::Scripts | Focus::Events) { 3000 } else { 10_000 };
    let steps: usize = std::env::var("COMMANDS").map_or(usual_steps, |it| it.parse().unwrap());
    let (mut rng, mut differences) = (SmallRng::seed_from_u64(seed), 0);
    let mut was_paged = false;
    let mut times_unpaged = 0;
    for step in 0..steps {
        let mut commands = vec![random_command(focus, &mut rng)];
        // Chance seldom takes a set into pages and back without deleting it.
        if let (true, turn @ 0..2) = (has_pages, step % 500) {
            let (name, count) = [("SADD", LONG_ITEMS), ("SREM", LONG_ITEMS - 3)][turn];
            let items = (0..count).map(|item| format!("{item:x<LONG_ITEM_BYTES$}"));
            commands = vec![[name.into(), "t1".into()].into_iter().chain(items).collect()];
        }
        let is_transaction = rng.random_bool(0.05);
        if is_transaction {
            commands.extend([(); 2].map(|()| random_command(focus, &mut rng)));
            commands.retain(|it| {
                !["DBSIZE", "CLIENT", "SCRIPT", "FUNCTION", "EXEC", "DISCARD"].contains(&&*it[0])
                    // Redis counts the references of the queued commands too.
                    && !it.contains(&"REFCOUNT".into())
            });
        }
        // Redis stores such a key, and announces its expiry later.
        let expires_at_once = |it: &Vec<String>| it[0] == "MSETEX" && it[it.len() - 1] == "1";
        if focus == Focus::Events && commands.iter().any(expires_at_once) {
            continue;
        }
        let [mut theirs, mut ours] = wires.each_mut().map(|wire| {
            // Redis counts an expired key until something touches it.
            if commands.first().is_some_and(|it| it[0] == "DBSIZE") {
                wire.ask(&[
                    "TOUCH", "s1", "s2", "l1", "l2", "t1", "t2", "z1", "z2", "h1", "x1", "none",
                ]);
            }
            let mut replies = Vec::from_iter(is_transaction.then(|| wire.ask(&["MULTI"])));
            replies.extend(commands.iter().map(|command| wire.ask(command)));
            replies.extend(is_transaction.then(|| wire.ask(&["EXEC"])));
            let results =
                if is_transaction { &mut replies.last_mut().unwrap().items } else { &mut replies };
            commands.iter().zip(results).for_each(|(command, frame)| {
                normalise(command, !matches!(focus, Focus::Everything), frame)
            });
            replies
        });
        if focus == Focus::Events {
            let events = [0, 1].map(|side| take_events(&mut wires[side], &mut subscribers[side]));
            events_seen += events[1].len();
            [&mut theirs, &mut ours].into_iter().zip(events).for_each(|(it, more)| it.extend(more));
        }
        if theirs != ours {
            differences += 1;
            println!("{commands:?}\n  redis {theirs:?}\n  pando {ours:?}");
            wires.iter_mut().for_each(|wire| drop(wire.ask(&["FLUSHALL"])));
        }
        match wires[0].ask(&["SCARD", "t1"]).text.trim_matches([':', '\\', 'r', 'n']).parse() {
            Ok(40..) => was_paged = true,
            Ok(1..=10) => times_unpaged += usize::from(std::mem::take(&mut was_paged)),
            Ok(0) | Err(_) => was_paged = false,
            Ok(..0 | 11..40) => {}
        }
    }
    assert_eq!(has_pages, times_unpaged > 0);
    assert_eq!(focus == Focus::Events, events_seen > steps / 4);
    assert_eq!(differences, 0, "in {steps} steps");
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn resp2_replies_are_those_of_redis() {
    compare("2", 2, Focus::Everything);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn resp3_replies_are_those_of_redis() {
    compare("3", 3, Focus::Everything);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn replies_are_those_of_redis_as_values_become_paged_and_whole_again() {
    compare("3", 4, Focus::Paging);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn replies_on_streams_and_sketches_are_those_of_redis() {
    compare("2", 5, Focus::Streams);
    compare("3", 6, Focus::Streams);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn replies_on_fields_that_expire_are_those_of_redis() {
    compare("3", 7, Focus::Fields);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn replies_of_scripts_and_functions_are_those_of_redis() {
    compare("2", 8, Focus::Scripts);
    compare("3", 9, Focus::Scripts);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn keyspace_events_are_those_of_redis() {
    compare("2", 10, Focus::Events);
}
