mod crate_faults;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::reply::{Protocol, Reply};
use super::request::parse_in_pieces as parse;

#[test]
fn bad_requests_get_the_errors_of_redis() {
    let long = "1".repeat(70_000);
    for (input, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*99999999999\r\n", "invalid multibulk length"),
        (&"*1\r\n".repeat(200_000), "expected '$', got '*'"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$1001\r\n", "invalid bulk length"),
        ("*1\r\n$1\r\nabc\r\n", "an argument is longer than its bulk length"),
        ("GET \"a\r\n", "unbalanced quotes in request"),
        ("GET 'a'b\r\n", "unbalanced quotes in request"),
        (&long, "too big inline request"),
        (&format!("*{long}"), "too big mbulk count string"),
        (&format!("*1\r\n${long}"), "too big bulk count string"),
    ] {
        assert_eq!(parse(input.as_bytes(), 7).1, Some(format!("ERR Protocol error: {error}")));
    }
}

#[test]
fn inline_commands_are_split_like_in_a_shell() {
    let (requests, error) = parse(b"\r\n*0\r\n  SET a\"b c\\x41\\n\" 'it\\'s' \"\"\nPING\r\n", 1);
    assert_eq!(error, None);
    assert_eq!(requests, [vec!["SET", "ab cA\n", "it's", ""], vec!["PING"]]);
}

#[test]
fn replies_keep_to_their_frame() {
    let reply = Reply::Array(vec![
        Reply::error("ERR a\r\n+b"),
        Reply::Integer(i64::MIN),
        Reply::Integer(999_999_999_999_999_999),
        Reply::Bulk("".into()),
        Reply::Nil,
    ]);
    let expected =
        "*5\r\n-ERR a  +b\r\n:-9223372036854775808\r\n:999999999999999999\r\n$0\r\n\r\n$-1\r\n";
    assert_eq!(reply.encode(Protocol::Resp2), expected);
}

#[test]
fn each_reply_has_its_bytes_in_both_protocols() {
    let pair = || vec![Reply::text("a"), Reply::Integer(1)];
    let flat = "*2\r\n$1\r\na\r\n:1\r\n";
    for (reply, resp2, resp3) in [
        (Reply::Nil, "$-1\r\n", "_\r\n"),
        (Reply::NilArray, "*-1\r\n", "_\r\n"),
        (Reply::OK, "+OK\r\n", "+OK\r\n"),
        (Reply::Status("a\nb".into()), "+a b\r\n", "+a b\r\n"),
        (Reply::error("ERR a"), "-ERR a\r\n", "-ERR a\r\n"),
        (Reply::Boolean(true), ":1\r\n", "#t\r\n"),
        (Reply::Boolean(false), ":0\r\n", "#f\r\n"),
        (Reply::Double(1e20), "$5\r\n1e+20\r\n", ",1e+20\r\n"),
        (Reply::Verbatim("a\r\nbcd".into()), "$6\r\na\r\nbcd\r\n", "=10\r\ntxt:a\r\nbcd\r\n"),
        (Reply::Array(vec![]), "*0\r\n", "*0\r\n"),
        (Reply::Array(pair()), flat, flat),
        (Reply::Set(pair()), flat, "~2\r\n$1\r\na\r\n:1\r\n"),
        (Reply::Map(pair()), flat, "%1\r\n$1\r\na\r\n:1\r\n"),
        (Reply::Push(pair()), flat, ">2\r\n$1\r\na\r\n:1\r\n"),
        (Reply::Pairs(pair()), flat, "*1\r\n*2\r\n$1\r\na\r\n:1\r\n"),
        (Reply::Several(pair()), "$1\r\na\r\n:1\r\n", "$1\r\na\r\n:1\r\n"),
        (Reply::Array(vec![Reply::NilArray]), "*1\r\n*-1\r\n", "*1\r\n_\r\n"),
        (Reply::Set(vec![Reply::Array(vec![]); 2]), "*2\r\n*0\r\n*0\r\n", "~2\r\n*0\r\n*0\r\n"),
    ] {
        assert_eq!(reply.encode(Protocol::Resp2), resp2);
        assert_eq!(reply.encode(Protocol::Resp3), resp3);
    }
}

#[test]
fn integers_around_each_power_of_ten_are_exact() {
    let around = (0..19).flat_map(|power| [-1, 0, 1].map(|offset| 10_i64.pow(power) + offset));
    for number in around.flat_map(|it| [it, -it]).chain([i64::MIN, i64::MAX]) {
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let twice = Reply::Several(vec![Reply::Integer(number); 2]);
            assert_eq!(twice.encode(protocol), format!(":{number}\r\n").repeat(2));
        }
    }
}

fn noise() -> impl Strategy<Value = Vec<u8>> {
    let token = prop::sample::select(vec!["*", "$", "\r\n", "\n", "1", "2", "-", "\"", "\\x", " "]);
    let piece =
        prop_oneof![4 => token.prop_map(|it| it.as_bytes().to_vec()), 1 => vec(any::<u8>(), 1)];
    vec(piece, 0..40).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..<_>::default()
    })]

    #[test]
    fn requests_survive_any_fragmentation(
        requests in vec(vec(noise().prop_map(Bytes::from), 1..5), 0..5),
        piece in 1usize..50,
    ) {
        let encode = |arguments: &Vec<Bytes>| {
            Reply::Array(arguments.iter().cloned().map(Reply::Bulk).collect()).encode(Protocol::Resp2)
        };
        let input = requests.iter().map(encode).collect::<Vec<_>>().concat();
        prop_assert_eq!(parse(&input, piece), (requests, None));
    }

    #[test]
    fn noise_parses_alike_however_it_arrives(input in noise(), piece in 1usize..9) {
        prop_assert_eq!(parse(&input, piece), parse(&input, 1000));
    }
}
