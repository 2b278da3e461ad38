//! Encodings that no current Redis writes, and input that none ever wrote.

use bytes::Bytes;
use pando::collections::context::{PageContext, PageShape};
use pando::collections::stream::{StreamId, StreamMessage};
use pando::protocol::ids::Key;
use pando::protocol::pages::view::PageView;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::assemble::assemble;
use super::error::{RdbError, RdbResult};
use super::file::RdbFile;
use super::format;
use super::lzf;
use super::part::{Part, StreamPart};
use super::payload::{read_payload, write_payload};

const ALLOWANCE_BYTES: u64 = 1 << 16;

/// With no checksum, so that a changed value is still read.
fn payload(value: &[u8], version: u16) -> Vec<u8> {
    [value, &version.to_le_bytes(), &[0; 8]].concat()
}

fn parts(payload: &[u8]) -> RdbResult<Vec<Part>> {
    let mut parts = Vec::new();
    let mut keep = |part| {
        parts.push(part);
        Ok(())
    };
    read_payload(payload, ALLOWANCE_BYTES, &mut keep).map(|()| parts)
}

fn rewritten(parts: Vec<Part>) -> RdbResult<Vec<u8>> {
    let view = PageView::default();
    view.begin_program(usize::MAX);
    let context =
        PageContext { pages: view.under(&Key::new(0, "k".into())), shape: PageShape::DEFAULT };
    Ok(write_payload(&assemble(parts, context)?).unwrap())
}

fn summary(parts: &[Part]) -> String {
    let text = |bytes: &Bytes| bytes.escape_ascii().to_string();
    let words = parts.iter().map(|part| match part {
        Part::StringChunk(it) | Part::ListElement(it) | Part::SetMember(it) => text(it),
        Part::Scored(it) => format!("{}={}", text(&it.member), it.score),
        Part::HashField { name, value, expires_at_ms } => {
            format!("{}={}@{}", text(name), text(value), expires_at_ms.unwrap_or(0))
        }
        Part::Stream(it) => format!("{it:?}"),
    });
    Vec::from_iter(words).join(" ")
}

/// A value, the version of the format that it is from, and what it holds.
const SAMPLES: &[(&[u8], u16, &str)] = &[
    (b"\x00\xc1\x39\x30", 6, "12345"),
    (b"\x00\xc3\x06\x0e\x01ab\xe0\x03\x01", 6, "ababababababab"),
    (b"\x03\x02\x01a\x031.5\x01b\xff", 6, "a=1.5 b=-inf"),
    (b"\x05\x01\x01a\0\0\0\0\0\0\xf8\x3f", 8, "a=1.5"),
    (b"\x09\x0f\x02\x01a\x01\x02xPP\x01b\x02\x00yz\xff", 3, "a=x@0 b=yz@0"),
    (
        b"\x0a\x18\x18\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xfd\x02\xfe\x80\x03\xf0\xff\xff\xff\xff",
        6,
        "a 12 -128 -1",
    ),
    (b"\x0b\x0c\x02\0\0\0\x02\0\0\0\xfe\xff\x07\0", 6, "-2 7"),
    (b"\x0c\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01m\x03\xf3\xff", 6, "m=2"),
    (b"\x0d\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01f\x03\xf1\xff", 6, "f=0@0"),
    (b"\x0e\x01\x0e\x0e\0\0\0\x0a\0\0\0\x01\0\0\x01a\xff", 7, "a"),
    (b"\x12\x02\x01\x05plain\x02\x0a\x0a\0\0\0\x01\0\xdf\xff\x02\xff", 10, "plain -1"),
    (b"\x16\x02\x09\x01a\x01x\x00\x01b\x01y", 12, "a=x@9 b=y@0"),
    (b"\x17\x0f\x0f\0\0\0\x03\0\x81a\x02\x81x\x02\x09\x01\xff", 12, "a=x@9"),
    (b"\x18\x09\0\0\0\0\0\0\0\x02\x03\x01a\x01x\x00\x01b\x01y", 12, "a=x@11 b=y@0"),
    (
        b"\x16\x02\x01a\x01x\x09\0\0\0\0\0\0\0\x01b\x01y\xff\xff\xff\xff\xff\xff\xff\xff",
        80,
        "a=x@9 b=y@0",
    ),
];

#[test]
fn old_and_rare_encodings_are_read() {
    for (value, version, expected) in SAMPLES {
        assert_eq!(summary(&parts(&payload(value, *version)).unwrap()), *expected);
    }
}

#[test]
fn a_listpack_may_give_a_size_in_either_of_two_ways() {
    let element = [&b"\xf0\xfa\x3f\0\0"[..], &[b'y'; 16_378]].concat();
    for size in [&b"\x7f\xff"[..], b"\x00\xff\xff"] {
        let body = [&b"\x02\0"[..], &element, size, b"\x07\x01\xff"].concat();
        let listpack = [&(body.len() as u32 + 4).to_le_bytes()[..], &body].concat();
        let value =
            [&[format::SET_LISTPACK, 0x80][..], &(listpack.len() as u32).to_be_bytes(), &listpack]
                .concat();
        assert!(summary(&parts(&payload(&value, 11)).unwrap()).ends_with("yy 7"));
    }
}

#[test]
fn a_string_is_dumped_as_redis_2_6_does() {
    let dumped = rewritten(vec![Part::StringChunk("10".into())]).unwrap();
    assert_eq!(dumped, b"\x00\xc0\n\x06\x00\xf8r?\xc5\xfb\xfb_(");
}

fn stream(messages_added: u64, active_ms: Option<i64>) -> Vec<Part> {
    let id = |milliseconds| StreamId { milliseconds, sequence: 9000 - milliseconds };
    let message = |at, name: &'static str| {
        StreamPart::Message(StreamMessage { id: id(at), fields: vec![name.into(), "v".into()] })
    };
    let parts = [
        message(1, "a"),
        message(2, "a"),
        message(8000, "b"),
        StreamPart::Counters { last_id: id(8000), max_deleted_id: StreamId::MIN, messages_added },
        StreamPart::Group { name: "g".into(), last_delivered_id: id(1), messages_read: Some(1) },
        StreamPart::Consumer { name: "ann".into(), seen_ms: 7, active_ms },
        StreamPart::Pending { id: id(1), consumer: 0, delivered_ms: 6, count: 2 },
    ];
    parts.map(Part::Stream).into()
}

#[test]
fn a_stream_is_dumped_in_the_oldest_encoding_that_loses_nothing() {
    for (original, encoding) in [
        (stream(3, Some(7)), format::STREAM_1),
        (stream(4, Some(7)), format::STREAM_2),
        (stream(3, None), format::STREAM_3),
    ] {
        let dumped = rewritten(original.clone()).unwrap();
        assert_eq!((dumped[0], parts(&dumped).unwrap()), (encoding, original));
    }
}

const MODULE_VALUE: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x07\x05\x02{}\x00";

#[test]
fn a_module_type_is_named() {
    let error = parts(&payload(&[&[format::MODULE], MODULE_VALUE].concat(), 9)).unwrap_err();
    assert_eq!(error.to_string(), r#"it is of the module type "ReJSON-RL""#);
}

#[test]
fn a_length_is_not_taken_on_trust() {
    let huge_count = b"\x01\x81\x7f\xff\xff\xff\xff\xff\xff\xff\x01a";
    assert!(matches!(parts(&payload(huge_count, 9)), Err(RdbError::CutShort)));
    let huge_string = b"\x00\xc3\x02\x80\x10\0\0\0\x00a";
    assert!(matches!(parts(&payload(huge_string, 9)), Err(RdbError::OverAllowance)));
}

#[test]
fn references_reach_across_the_chunks_of_a_compressed_string() {
    // 8 KiB of literal bytes, and then copies of what came that far back.
    let window = Vec::from_iter((0..8192u32).map(|at| (at * at % 251) as u8));
    let mut compressed = Vec::from_iter(window.chunks(32).flat_map(|run| [&[31], run].concat()));
    compressed.extend([0xff, 247, 0xff].repeat(96));
    let mut chunks = Vec::new();
    let mut keep = |chunk| {
        chunks.push(chunk);
        Ok(())
    };
    lzf::expand(&mut &compressed[..], 4 * 8192, 1000, &mut keep).unwrap();
    assert!(chunks.len() > 20 && chunks.concat() == window.repeat(4));
}

/// A key that expires, one of a module, an array with metadata, and a plain one in database 3.
fn file() -> Vec<u8> {
    let start = b"REDIS0014\xfa\x01a\xc0\x01\xf5\x02fn\xfb\x02\x01\xfd\x05\0\0\0\xf8\x01\x00\x01k\x01v\x07\x01m";
    let array = b"\xf3\x01meta\x02\x05\x00\x1c\x01r\x01\x00\x00\x03\x01x";
    [&start[..], MODULE_VALUE, array, b"\xfe\x03\xf9\x01\x00\x01z\x01w\xff\0\0\0\0\0\0\0\0"]
        .concat()
}

fn keys_in(file: &[u8]) -> RdbResult<Vec<String>> {
    let mut file = RdbFile::open(file)?.ok_or(RdbError::CutShort)?;
    let mut keys = Vec::new();
    while let Some(key) = file.next_key()? {
        match file.value(&key, &mut |_| Ok(())) {
            Ok(()) => keys.push(format!("{} {:?} {:?}", key.database, key.name, key.expires_at_ms)),
            Err(RdbError::Unfit(_)) => keys.push("unfit".into()),
            Err(error) => return Err(error),
        }
    }
    Ok(keys)
}

#[test]
fn a_file_is_read_on_past_what_pando_cannot_hold() {
    assert_eq!(
        keys_in(&file()).unwrap(),
        [r#"0 b"k" Some(5000)"#, "unfit", "unfit", r#"3 b"z" None"#]
    );
}

fn mutated(original: &[u8], rng: &mut SmallRng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..6) {
            0 => bytes.insert(at, rng.random()),
            1 if bytes.len() > 1 => _ = bytes.remove(at),
            2 => bytes[at..].iter_mut().take(8).for_each(|byte| *byte = 0xff),
            3 => bytes[at] ^= 1 << rng.random_range(0..8),
            _ => bytes[at] = rng.random(),
        }
    }
    bytes
}

#[test]
fn a_mutated_value_is_refused_or_survives_a_round_trip() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut samples =
        Vec::from_iter(SAMPLES.iter().map(|(value, version, _)| (value.to_vec(), *version)));
    for stream in [stream(3, Some(7)), stream(3, None)] {
        let dumped = rewritten(stream).unwrap();
        samples.push((dumped[..dumped.len() - 10].to_vec(), 14));
    }
    let (mut refused, mut accepted) = (0, 0);
    for (value, version) in samples.iter().cycle().take(100_000) {
        match parts(&payload(&mutated(value, &mut rng), *version)).and_then(rewritten) {
            Ok(dumped) => {
                accepted += 1;
                assert_eq!(parts(&dumped).and_then(rewritten).unwrap(), dumped);
            }
            Err(_) => refused += 1,
        }
    }
    assert!(accepted > 5000 && refused > 5000, "{accepted} accepted, {refused} refused");
    let refused_files = (0..20_000).filter(|_| keys_in(&mutated(&file(), &mut rng)).is_err());
    assert!(refused_files.count() > 5000);
}
