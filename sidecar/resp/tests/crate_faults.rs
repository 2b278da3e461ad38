//! What redis-protocol gets wrong. When one of these tests fails, a workaround can go.

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::decode::decode_bytes;
use redis_protocol::resp2::types::{BorrowedFrame as Resp2Frame, BytesFrame};
use redis_protocol::resp3::types::{BorrowedFrame as Resp3Frame, FrameSet};
use redis_protocol::{resp2, resp3};

fn in_resp2(frame: &Resp2Frame) -> BytesMut {
    let mut out = BytesMut::new();
    resp2::encode::extend_encode_borrowed(&mut out, frame, false).unwrap();
    out
}

fn in_resp3(frame: &Resp3Frame) -> BytesMut {
    let mut out = BytesMut::new();
    resp3::encode::complete::extend_encode_borrowed(&mut out, frame, false).unwrap();
    out
}

fn decoded(input: &'static str) -> Option<BytesFrame> {
    decode_bytes(&Bytes::from(input)).ok()?.map(|(frame, _)| frame)
}

#[test]
fn an_integer_just_below_a_large_power_of_ten_gets_a_stray_byte() {
    let data = 999_999_999_999_999_999;
    let expected = ":999999999999999999\r\n\0";
    assert_eq!(in_resp2(&Resp2Frame::Integer(data)), expected);
    assert_eq!(in_resp3(&Resp3Frame::Number { data, attributes: None }), expected);
}

#[test]
fn the_null_array_becomes_the_null_string() {
    assert_eq!(decoded("*-1\r\n"), Some(BytesFrame::Null));
    assert_eq!(in_resp2(&Resp2Frame::Null), "$-1\r\n");
}

#[test]
fn a_double_never_gets_the_exponent_that_redis_gives_it() {
    let frame = Resp3Frame::Double { data: 1e20, attributes: None };
    assert_eq!(in_resp3(&frame), ",100000000000000000000\r\n");
}

#[test]
fn a_set_drops_repeats() {
    let one = Resp3Frame::Number { data: 1, attributes: None };
    let data = &FrameSet::from_iter([one.clone(), one]);
    assert_eq!(in_resp3(&Resp3Frame::Set { data, attributes: None }), "~1\r\n:1\r\n");
}

#[test]
#[should_panic(expected = "hash key")]
fn an_array_in_a_set_panics() {
    FrameSet::new().insert(Resp3Frame::Array { data: &[], attributes: None });
}

#[test]
fn a_line_break_makes_two_replies_of_one() {
    assert_eq!(in_resp2(&Resp2Frame::Error("ERR a\r\n+b")), "-ERR a\r\n+b\r\n");
}

#[test]
fn an_inline_command_is_refused() {
    assert!(decode_bytes(&Bytes::from("PING\r\n")).is_err());
}

#[test]
fn requests_that_redis_refuses_are_accepted() {
    // Each level of nesting is a call, so enough of them overflow the stack.
    assert!(decoded("*1\r\n*1\r\n*0\r\n").is_some());
    assert!(decoded("*+1\r\n$01\r\na\r\n").is_some());
}

#[test]
fn a_request_of_any_size_is_waited_for() {
    assert!(matches!(decode_bytes(&Bytes::from("*1\r\n$999999999999\r\n")), Ok(None)));
}
