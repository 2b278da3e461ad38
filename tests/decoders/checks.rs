//! What must hold of each decoder for any bytes at all. The fuzz targets call these too.

#[allow(dead_code, reason = "only the simulator crashes and corrupts it")]
#[path = "../simulator/disk.rs"]
mod disk;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use pando::plan::{Epoch, Plan, SiteId};
use pando::protocol::command::machine::Machine;
use pando::protocol::command::reply::Applied;
use pando::protocol::command::value::{CurrentValue, Effect, Value};
use pando::protocol::env::Env;
use pando::protocol::ids::{Incarnation, Peer};
use pando::protocol::message::Message;
use pando::protocol::paxos::record::Record;
use pando::protocol::site::standing::Standing;
use pando::protocol::site::store::Meta;
use pando::protocol::transaction::program::{Program, ProgramResult, View};
use pando::protocol::tuning::Tuning;
use pando::storage::format::{StoredRecord, decode, encode};
use pando::storage::log;
use pando::transport::wire::{self, Frame, LENGTH_BYTES};

pub fn peer_frame(bytes: &[u8]) -> Option<Frame> {
    let frame = wire::decode(Epoch::FIRST, bytes).ok()?;
    let again = wire::encode(Epoch::FIRST, &frame);
    assert_eq!(wire::decode(Epoch::FIRST, &again[LENGTH_BYTES..]).unwrap(), frame);
    Some(frame)
}

pub fn stored_record(bytes: &[u8]) -> Option<Record> {
    if let Ok(meta) = decode::<Meta>(bytes) {
        assert_eq!(decode::<Meta>(&encode(&meta)).unwrap(), meta);
    }
    let stored = StoredRecord::decode(&bytes.to_vec().into()).ok()?;
    assert_eq!(StoredRecord::decode(&stored.encode()).unwrap(), stored);
    Some(stored.record)
}

pub fn log_file(bytes: &[u8]) -> Option<Vec<log::LogFrame>> {
    let frames = log::read(bytes).ok()?;
    assert_eq!(log::read(&log::write(7, &frames)).unwrap(), frames);
    Some(frames)
}

struct Overwrite;

impl Machine for Overwrite {
    fn run(&self, _: &Program, _: &View) -> ProgramResult {
        unreachable!("a site's state machine coordinates nothing")
    }

    fn apply(&self, args: &[Bytes], _: CurrentValue) -> Applied {
        let data = args.first().cloned().unwrap_or_default();
        Applied::answer(Effect::Put(Value { kind: 0, expires_at: None, data: data.clone() }), data)
    }
}

/// No sequence of messages, however senseless, may panic a site or make it give up its disk.
pub fn site_survives(messages: impl IntoIterator<Item = (u8, Message)>) {
    static PLAN: LazyLock<Arc<Plan>> = LazyLock::new(|| Arc::new(Plan::demo()));
    let env = Env::new(
        PLAN.clone(),
        Tuning::default(),
        Arc::new(Overwrite),
        Some(SiteId(0)),
        Incarnation(0),
    );
    let mut site = disk::Disk::new(Standing::Voting).boot(SiteId(0), env);
    PLAN.site_ids().for_each(|peer| site.set_link(peer, Some(Duration::from_millis(1))));
    for (sender, message) in messages {
        let from = match sender % 8 {
            peer @ 1..6 => Peer::Site(SiteId(peer)),
            other => Peer::FrontEnd(Incarnation(other.into())),
        };
        site.receive(from, message);
        site.env.now.monotonic += Duration::from_millis(sender.into());
        site.tick();
        assert!(site.is_voting());
    }
}
