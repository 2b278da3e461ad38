//! `DUMP` and `RESTORE`, within Pando and with a real Redis.

use redis::{Connection, Value};

use crate::support::*;

/// Makes a key of every type in every encoding, each name starting with `ARGV[1]`. The large ones
/// have `ARGV[2]` elements.
const FILL: &str = r#"
local tag, count = ARGV[1], tonumber(ARGV[2])
local function call(command, name, ...) return redis.call(command, tag .. name, ...) end
local odd = {'', '0', '12', '13', '127', '128', '-1', '-4096', '4096', '-32769', '8388608', '-2147483649',
    '9223372036854775807', '-9223372036854775808', '007', '-0', '1.5', '\255\0\r\n', string.rep('x', 64)}
for n, item in ipairs(odd) do
    call('SET', 'string' .. n, item); call('RPUSH', 'list', item); call('SADD', 'set', item)
    call('HSET', 'hash', item, item); call('ZADD', 'zset', (n - 9) / 7, item)
end
for _, length in ipairs({125, 126, 4095, 4096, 16377, 16378, 16379, 70000}) do
    call('RPUSH', 'lengths', string.rep('y', length)); call('XADD', 'long', '*', 'f', string.rep('y', length))
end
call('ZADD', 'zset', 'inf', 'top', '-inf', 'bottom', '1e300', 'high', '5e-324', 'low')
call('SADD', 'ints16', 3, -2, 1); call('SADD', 'ints32', 70000, -1); call('SADD', 'ints64', '-5000000000', 1)
call('PFADD', 'sketch', 'a', 'b'); call('GEOADD', 'places', 13.36, 38.11, 'Palermo')
for n = 1, count do
    local item = string.rep(redis.sha1hex(n), 5)
    call('RPUSH', 'large-list', item); call('SADD', 'large-set', item); call('HSET', 'large-hash', n, item)
    call('ZADD', 'large-zset', n % 1000 / 7, item); call('APPEND', 'large-string', item)
    call('XADD', 'large-stream', math.ceil(n / 3) * 5000 .. '-' .. n, n % 7 == 0 and 'odd' or 'item', item, 'n', -n)
    if n % 3 > 0 then call('HPEXPIREAT', 'large-hash', '410244' .. 1000000 + n, 'FIELDS', 1, n) end
end
call('HSET', 'fleeting', 'a', 1, 'b', 2); call('HPEXPIREAT', 'fleeting', '4102444800007', 'FIELDS', 1, 'b')
call('HSETEX', 'ending', 'PXAT', '4102444800002', 'FIELDS', 1, 'a', 1); call('PEXPIREAT', 'ending', '4102444800003')
call('PEXPIREAT', 'large-hash', '4102444800000'); call('PEXPIREAT', 'list', '4102444800001')

local function group(name, ...) redis.call('XGROUP', 'CREATE', tag .. name, ...) end
local function read(name, group, consumer, count)
    redis.call('XREADGROUP', 'GROUP', group, consumer, 'COUNT', count, 'STREAMS', tag .. name, '>')
end
group('empty-stream', 'g', '$', 'MKSTREAM')
group('large-stream', 'workers', 0); group('large-stream', 'late', '$')
read('large-stream', 'workers', 'ann', math.floor(count / 2)); read('large-stream', 'workers', 'bob', 5)
redis.call('XGROUP', 'CREATECONSUMER', tag .. 'large-stream', 'workers', 'idle')
call('XCLAIM', 'large-stream', 'workers', 'bob', 0, '5000-2', 'RETRYCOUNT', 9)
call('XACK', 'large-stream', 'workers', '5000-1'); call('XDEL', 'large-stream', '5000-3', '10000-5')
for n = 1, 4 do call('XADD', 'trimmed', n .. '-0', 'a', n) end
call('XTRIM', 'trimmed', 'MAXLEN', 2)
"#;

pub fn fill(client: &mut Connection, tag: &str, elements: u64) {
    run::<()>(client, ("EVAL", FILL, 0, tag, elements));
}

fn sorted(mut items: Vec<Value>) -> Value {
    items.sort_by_cached_key(|item| format!("{item:?}"));
    Value::Array(items)
}

/// Takes out Redis's own structures, and what only its later releases tell.
fn without_internals(info: Value) -> Value {
    let Value::Array(mut items) = info else { return info };
    let is_internal = |item: &Value| {
        let starts = ["radix-tree", "idmp-", "pids-", "iids-", "nacked-"];
        matches!(item, Value::BulkString(name) if starts.iter().any(|it| name.starts_with(it.as_bytes())))
    };
    while let Some(at) = items.iter().position(is_internal) {
        items.drain(at..at + 2);
    }
    Value::Array(items.into_iter().map(without_internals).collect())
}

/// All that a client can learn of a key.
pub fn content(client: &mut Connection, key: &str) -> (Value, i64) {
    let value = match run::<String>(client, ("TYPE", key)).as_str() {
        "string" => run(client, ("GET", key)),
        "list" => run(client, ("LRANGE", key, 0, -1)),
        "set" => sorted(run(client, ("SMEMBERS", key))),
        "zset" => run(client, ("ZRANGE", key, 0, -1, "WITHSCORES")),
        "hash" => {
            let mut names: Vec<Vec<u8>> = run(client, ("HKEYS", key));
            names.sort();
            let values = run(client, ("HMGET", key, &names));
            let expiries = run(client, ("HPEXPIRETIME", key, "FIELDS", names.len(), &names));
            Value::Array(vec![values, expiries, Value::BulkString(names.concat())])
        }
        "stream" => without_internals(run(client, ("XINFO", "STREAM", key, "FULL", "COUNT", 0))),
        other => panic!("{key} is of type {other}"),
    };
    (value, run(client, ("PEXPIRETIME", key)))
}

pub fn all_keys(client: &mut Connection) -> Vec<String> {
    let mut keys: Vec<String> = run(client, ("KEYS", "*"));
    keys.sort();
    keys
}

fn transfer(from: &mut Connection, to: &mut Connection, key: &str, new_key: &str) {
    let payload: Vec<u8> = run(from, ("DUMP", key));
    let expiry = run::<i64>(from, ("PEXPIRETIME", key)).max(0);
    run::<()>(to, ("RESTORE", new_key, expiry, payload, "ABSTTL", "REPLACE"));
    assert!(content(from, key) == content(to, new_key), "{key}");
}

#[test]
fn a_dump_of_every_type_is_restored_in_another_region() {
    let cluster = start(CODED);
    let (mut here, mut there) = (cluster.nodes[4].client(), cluster.nodes[5].client());
    fill(&mut here, "", 300);
    for key in all_keys(&mut here) {
        transfer(&mut here, &mut there, &key, "copy");
    }

    // So many elements are restored at a coordinator.
    run::<()>(&mut here, ("RPUSH", "many", Vec::from_iter(0..20_000)));
    transfer(&mut here, &mut there, "many", "copy");
    let damaged = [&run::<Vec<u8>>(&mut here, ("DUMP", "set"))[1..], b"x"].concat();
    assert!(error_of(&mut here, ("RESTORE", "copy", 0, damaged, "REPLACE")).contains("checksum"));
    assert_eq!(run::<u64>(&mut there, ("LLEN", "copy")), 20_000);
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn dumps_pass_between_redis_and_pando_both_ways() {
    let cluster = start(REPLICATED);
    let strict = ["--sanitize-dump-payload", "yes"];
    let redis = Redis::start_with(&cluster, crate::cluster::free_ports(1), &strict);
    let (mut theirs, mut ours) = (redis.client(), cluster.nodes[3].client());
    fill(&mut theirs, "", 1500);
    for key in all_keys(&mut theirs) {
        transfer(&mut theirs, &mut ours, &key, &key);
        transfer(&mut ours, &mut theirs, &key, "back");
    }
    // Redis walks a listpack backward by lengths that a forward walk does not use.
    for key in ["long", "large-stream"] {
        transfer(&mut ours, &mut theirs, key, "back");
        let reversed = |client, key| run::<Value>(client, ("XREVRANGE", key, "+", "-"));
        assert!(reversed(&mut theirs, "back") == reversed(&mut ours, key));
    }
}

#[test]
#[ignore = "needs Redis; scripts/check-with-tools.sh runs it"]
fn the_options_and_errors_of_restore_are_those_of_redis() {
    let cluster = start(REPLICATED);
    let redis = Redis::start(&cluster);
    let mut clients = [redis.client(), cluster.nodes[3].client()];
    run::<()>(&mut clients[0], ("SET", "k", "v"));
    let good: Vec<u8> = run(&mut clients[0], ("DUMP", "k"));
    run::<()>(&mut clients[0], ("DEL", "k"));
    let payloads = [good.clone(), good[1..].to_vec(), b"short".to_vec()];
    let options = "|REPLACE|ABSTTL|replace absttl|IDLETIME 5|IDLETIME -1|IDLETIME|IDLETIME x|\
        FREQ 255 REPLACE|FREQ 256|FREQ 1 IDLETIME 1|IDLETIME 1 FREQ 1|FREQ 1 FREQ 2|NOPE";
    for existed in [false, true] {
        for options in options.split('|').map(|it| Vec::from_iter(it.split_whitespace())) {
            for (ttl, payload) in ["0", "900000", "4102444800000", "-1", "x"]
                .iter()
                .flat_map(|ttl| payloads.iter().map(move |it| (ttl, it)))
            {
                let [theirs, ours] = clients.each_mut().map(|client| {
                    run::<()>(
                        client,
                        if existed { &["SET", "k", "old"][..] } else { &["DEL", "k"] },
                    );
                    let reply = redis::cmd("RESTORE")
                        .arg(("k", ttl, payload, &options))
                        .query::<Value>(client);
                    let hundreds_of_seconds = (run::<i64>(client, ("TTL", "k")) + 50) / 100;
                    let is_far = hundreds_of_seconds > 100;
                    (
                        reply.map_err(|it| it.to_string()),
                        run::<Value>(client, ("GET", "k")),
                        if is_far { i64::MAX } else { hundreds_of_seconds },
                    )
                });
                assert_eq!(theirs, ours, "{ttl} {options:?}");
            }
        }
    }
}
