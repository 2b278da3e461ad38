//! Seeded property tests of what a node reads from peers and from its disk. Those of client
//! requests are beside their parser.

mod checks;

use bytes::Bytes;
use pando::coding::Code;
use pando::plan::{Epoch, SiteId};
use pando::protocol::command::batch::{Batch, Command};
use pando::protocol::ids::{Cursor, Incarnation, Key, Uid, WallTime};
use pando::protocol::message::Proposal;
use pando::protocol::message::{KeyMessage, Message, Report, SiteMessage};
use pando::protocol::pages::page::{PAGE_ID_BYTES, Page, PageId};
use pando::protocol::pages::split::PageSplit;
use pando::protocol::paxos::ballot::{Ballot, ValueId, Version};
use pando::protocol::paxos::purpose::Purpose;
use pando::protocol::paxos::record::Paging;
use pando::protocol::paxos::record::{
    Body, Header, HeaderFields, Receipt, Record, Replies, Slot, Split, ValueInfo,
};
use pando::storage::format::StoredRecord;
use pando::storage::log;
use pando::storage::slabs::Shelf;
use pando::transport::wire::{self, Frame, LENGTH_BYTES};
use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

/// Mostly small, so that messages refer to each other, and sometimes extreme.
fn number() -> impl Strategy<Value = u64> {
    select(&[0, 1, 1, 2, 2, 3, 200, u32::MAX as u64, u64::MAX][..])
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(any::<u8>(), 0..12).prop_map(Bytes::from)
}

fn uid() -> impl Strategy<Value = Uid> {
    (0..2u64, 1..3u64).prop_map(|(origin, serial)| Uid { origin: Incarnation(origin), serial })
}

fn ballot() -> impl Strategy<Value = Ballot> {
    (number(), uid()).prop_map(|(time, id)| Ballot { time: WallTime(time), id })
}

fn header() -> impl Strategy<Value = Header> {
    let body = prop_oneof![
        bytes().prop_map(Body::Inline),
        number().prop_map(|length| Body::Coded { length: length as u32, checksum: 0 }),
    ];
    let replies = prop_oneof![
        vec(bytes(), 0..2).prop_map(Replies::Inline),
        (number(), number())
            .prop_map(|(at, length)| Replies::InBody { offset: at as u32, length: length as u32 }),
    ];
    let receipt = (uid(), number(), replies).prop_map(|(batch, stamp, replies)| Receipt {
        batch,
        stamp: WallTime(stamp),
        replies,
    });
    let parts =
        (uid(), [number(), number(), number()], option::of(number()), body, vec(receipt, 0..2));
    parts.prop_map(|(id, [born, number, time], length, body, recent)| {
        Header::from(HeaderFields {
            id: ValueId(id),
            version: Version { born: WallTime(born), number },
            revision: <_>::default(),
            written_at: WallTime(time),
            value: length.map(|it| ValueInfo {
                kind: 0,
                length: it as u32,
                expires_at: Some(WallTime(time)),
            }),
            body,
            recent,
            watermark: WallTime(born),
        })
    })
}

fn slot() -> impl Strategy<Value = Option<Slot>> {
    option::of((ballot(), header(), any::<bool>()).prop_map(|(ballot, header, has_split)| Slot {
        ballot,
        header,
        has_split,
    }))
}

fn record() -> impl Strategy<Value = Record> {
    (slot(), slot()).prop_map(|(done, open)| Record { done, open })
}

fn page_id() -> impl Strategy<Value = PageId> {
    any::<[u8; PAGE_ID_BYTES]>().prop_map(PageId::from_bytes)
}

/// Sound ones for the first site of the plan, though nothing that they link to exists.
fn page_splits() -> impl Strategy<Value = Vec<PageSplit>> {
    let split = (vec(page_id(), 0..3), bytes()).prop_map(|(links, payload)| {
        PageSplit::all_of(&Page::new(links, payload), &Code::new(2, 4)).next().unwrap()
    });
    vec(split, 0..3)
}

fn message() -> impl Strategy<Value = Message> {
    let rebuild_fences = btree_map(any::<u8>().prop_map(SiteId), number().prop_map(WallTime), 0..2);
    let report =
        (record(), ballot(), rebuild_fences).prop_map(|(record, promised, rebuild_fences)| {
            Report { record, promised, synced: true, erased_through: promised.time, rebuild_fences }
        });
    let batch = || {
        (uid(), number(), vec(vec(bytes(), 0..2), 0..3)).prop_map(|(id, stamp, commands)| {
            let commands = commands.into_iter().map(|args| Command {
                writes: true,
                needs_data: args.is_empty(),
                args,
                step: None,
            });
            Batch { id, stamp: WallTime(stamp), attempt: 0, commands: commands.collect() }
        })
    };
    let about_key = prop_oneof![
        1 => (uid(), number()).prop_map(|(tag, limit)| KeyMessage::Read { tag, body_limit: limit as u32 }),
        1 => (ballot(), option::of(any::<u8>().prop_map(SiteId)))
            .prop_map(|(ballot, delegate)| KeyMessage::Prepare { ballot, delegate, with_body: true }),
        2 => (ballot(), batch()).prop_map(|(ballot, batch)| KeyMessage::Delegate { ballot, batch }),
        1 => (batch(), any::<u32>()).prop_map(|(batch, patience_ms)| KeyMessage::Forward { batch, patience_ms }),
        6 => (ballot(), report).prop_map(|(ballot, report)| KeyMessage::Promise { ballot, report }),
        2 => (ballot(), slot(), header(), option::of(bytes())).prop_map(|(ballot, previous, header, split)| {
            let split = split.map(|bytes| Split::new(header.id, 0, bytes));
            KeyMessage::Propose(Proposal { ballot, previous, header, split, front_ends: vec![Incarnation(1)] })
        }),
        2 => (ballot(), slot(), header(), page_splits()).prop_map(|(ballot, previous, mut header, splits)| {
            let paging = Paging { manifest: splits.first().map(|it| it.id), ..Paging::default() };
            header.body = Body::Paged { length: 0, checksum: 0, paging: paging.into() };
            let proposal = Proposal { ballot, previous, header, split: None, front_ends: Vec::new() };
            KeyMessage::ProposeWithPages(proposal, splits)
        }),
        1 => (ballot(), slot(), header(), page_splits()).prop_map(|(ballot, previous, header, splits)| {
            let proposal = Proposal { ballot, previous, header, split: None, front_ends: Vec::new() };
            KeyMessage::ProposeFor(Purpose::Removal, proposal, splits)
        }),
        1 => (uid(), vec(page_id(), 0..3)).prop_map(|(tag, ids)| KeyMessage::FetchPages { tag, ids }),
        1 => (uid(), page_splits(), vec(page_id(), 0..3))
            .prop_map(|(tag, splits, absent)| KeyMessage::Pages { tag, splits, absent }),
        1 => any::<u32>().prop_map(|age_ms| KeyMessage::Pin { age_ms }),
        1 => (ballot(), header()).prop_map(|(ballot, header)| KeyMessage::Chosen { ballot, header }),
        1 => uid().prop_map(|id| KeyMessage::Erase { tombstone: ValueId(id) }),
    ];
    let between_sites = prop_oneof![
        (any::<u8>(), number()).prop_map(|(layout, root)| SiteMessage::Compare { layout, root }),
        (option::of(any::<(u8, Vec<u16>)>()), number())
            .prop_map(|(within, hash)| SiteMessage::List { within, from: Cursor::Hash(hash) }),
        option::of(number().prop_map(WallTime)).prop_map(|at| SiteMessage::Fence { at }),
    ];
    prop_oneof![
        20 => about_key.prop_map(|message| Message::Key(Key::new(0, "k".into()), message)),
        1 => (uid(), between_sites).prop_map(|(tag, message)| Message::Site(tag, message)),
    ]
}

fn shelves() -> impl Strategy<Value = Vec<(u64, Shelf)>> {
    vec(
        (
            any::<u64>(),
            (0..=1u32 << 17, 0..u32::MAX).prop_map(|(length, slot)| Shelf { length, slot }),
        ),
        0..3,
    )
}

fn splits() -> impl Strategy<Value = Vec<(u64, Split)>> {
    let split = (any::<u64>(), bytes()).prop_map(|(checksum, bytes)| Split { checksum, bytes });
    vec((any::<u64>(), split), 0..3)
}

fn log_frames() -> impl Strategy<Value = Vec<log::LogFrame>> {
    let frame = (vec((bytes(), option::of(bytes())), 0..4), any::<u64>());
    vec(frame.prop_map(|(entries, checksum)| log::LogFrame { entries, checksum }), 2..6)
}

fn damage(bytes: &[u8], changes: &[(Index, u8)]) -> Vec<u8> {
    let mut damaged = bytes.to_vec();
    changes.iter().for_each(|(at, bits)| *at.get_mut(&mut damaged) ^= bits);
    damaged
}

fn changes() -> impl Strategy<Value = Vec<(Index, u8)>> {
    vec(any::<(Index, u8)>(), 1..4)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..<_>::default()
    })]

    #[test]
    fn a_peer_frame_decodes_whole_or_not_at_all(message in message(), cut: Index, changes in changes()) {
        let frame = Frame::Protocol(message);
        let bytes = &wire::encode(Epoch::FIRST, &frame)[LENGTH_BYTES..];
        prop_assert_eq!(checks::peer_frame(bytes), Some(frame));
        prop_assert_eq!(checks::peer_frame(&bytes[..cut.index(bytes.len())]), None);
        prop_assert!(wire::decode(Epoch(2), bytes).is_err());
        checks::peer_frame(&damage(bytes, &changes));
    }

    #[test]
    fn a_site_survives_senseless_messages(messages in vec((any::<u8>(), message()), 0..40)) {
        checks::site_survives(messages);
    }

    #[test]
    fn a_record_decodes_whole_or_not_at_all(record in record(), shelves in shelves(), splits in splits(), cut: Index, changes in changes()) {
        let bytes = StoredRecord { record: record.clone(), shelves, splits }.encode();
        prop_assert_eq!(checks::stored_record(&bytes), Some(record));
        prop_assert_eq!(checks::stored_record(&bytes[..cut.index(bytes.len())]), None);
        prop_assert_eq!(checks::stored_record(&[&[4], &bytes[1..]].concat()), None);
        checks::stored_record(&damage(&bytes, &changes));
    }

    #[test]
    fn a_torn_log_tail_loses_only_the_last_frame(frames in log_frames(), salt: u64, cut: Index, junk: Vec<u8>) {
        let (whole, earlier) = (log::write(salt, &frames), &frames[..frames.len() - 1]);
        let start = log::write(salt, earlier).len();
        let torn = [&whole[..start + cut.index(whole.len() - start)], &junk].concat();
        prop_assume!(!torn.starts_with(&whole));
        prop_assert_eq!(checks::log_file(&torn), Some(earlier.to_vec()));
        prop_assert_eq!(checks::log_file(&[whole, junk].concat()), Some(frames));
    }

    #[test]
    fn damage_before_the_tail_is_never_taken_for_one(frames in log_frames(), salt: u64, at: Index, bits in 1..=255u8) {
        let mut bytes = log::write(salt, &frames);
        bytes[at.index(log::write(salt, &frames[..frames.len() - 1]).len())] ^= bits;
        prop_assert_eq!(checks::log_file(&bytes), None);
    }
}
