//! The frames that cross a connection: a length, the wire version, the epoch and the content.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::tls::identity::Identity;
use crate::plan::Epoch;
use crate::plan::region::Region;
use crate::protocol::clock_check::ClockReading;
use crate::protocol::ids::{Incarnation, Key, WallTime};
use crate::protocol::limits::MAX_VALUE_BYTES;
use crate::protocol::message::Message;
use crate::protocol::reconfig::catalog::Catalog;
use crate::protocol::site::SiteStatus;
use crate::protocol::site::progress::ProgressReport;
use crate::protocol::transaction::inquiry::PubSubChannel;
use crate::protocol::transaction::leader_messages::{LeaderReply, LeaderRequest};
use crate::usage::Usage;

/// For one sidecar.
pub const MAX_TOPICS: usize = 1 << 16;

/// The newest version that this release speaks. A version only ever appends variants to enums, and
/// a frame carries the oldest version that has it.
pub const VERSION: u8 = 3;
/// The first that has rounds, leaders, ordered reads and pages.
pub const ROUNDS_VERSION: u8 = 3;
pub const LENGTH_BYTES: usize = 4;
/// The largest body holds an intent's two values and a reply.
pub const MAX_FRAME_BYTES: usize = 3 * MAX_VALUE_BYTES + (16 << 20);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "nearly every frame is of the large kind")]
pub enum Frame {
    /// The dialler's first frame.
    Hello(Hello),
    /// The answer to it. A refusal is the reason with which the site closes the connection.
    Welcome {
        version: u8,
    },
    Protocol(Message),
    /// From a site, at once and on every change.
    Voting(bool),
    /// From a sidecar, which nobody can dial to ask.
    SidecarReport(SidecarReport),
    /// From the operator. Each is answered with `Status`.
    Inquire,
    Rebuild,
    Status(Status),
    /// From a sidecar to a site, which answers `Relayed` with the same number.
    Relay(u64, RelayRequest),
    /// Channels, each with its count of subscribers.
    Relayed(u64, Vec<(Bytes, u64)>),
    /// From a site to a sidecar that listens: the topic, the channel and the message.
    Published(Topic, Bytes, Bytes),
    /// Part of a frame that is too large to go in order as it is.
    Piece {
        bytes: Bytes,
        is_last: bool,
    },

    /// From a site, every second.
    Heartbeat(Heartbeat),
    /// The newest that the sender has heard of: after the welcome, and on every change. A site
    /// takes none from a sidecar.
    Catalog(Box<Catalog>),
    /// From a site that serves the dialler's group. It ends the greeting.
    Admitted,
    /// From the operator to a site, which passes it on to its sidecars. At zero the site itself
    /// answers.
    Measure {
        seconds: u32,
    },
    /// The answer, which a site passes on from its sidecars.
    Usage(Box<Usage>),

    /// From a site, at once and on every change: whether any of its peers is too old for rounds.
    HasOutdatedPeers(bool),
    /// From a front-end to a site as its leader, which answers `LeaderReply` with the same number.
    Lead(u64, LeaderRequest),
    LeaderReply(u64, LeaderReply),
    /// From a dialler, every second, with its monotonic time. The site answers `Time` with the same.
    AskTime(Duration),
    Time(Duration, ClockReading),
    /// From a site, ahead of anything that counts as its vote, and soon after every change.
    Progress(ProgressReport),
    /// To a site whose report is behind what the sender has seen of it.
    RolledBack,
    /// From a site that has been told to stop, with its place in the queue and its monotonic time.
    AskToStop {
        ticket: WallTime,
        asked: Duration,
    },
    /// The answer of a site that votes, and will not stop first. Any other gives none.
    Stays {
        asked: Duration,
    },
    /// To the operator, ahead of the status of a site that waits its turn to stop.
    WaitsToStop,
    /// From the operator, once a backup is whole.
    BackedUp,
}

impl Frame {
    pub fn version(&self) -> u8 {
        match self {
            Self::Heartbeat(_)
            | Self::Catalog(_)
            | Self::Admitted
            | Self::Measure { .. }
            | Self::Usage(_) => 2,
            Self::HasOutdatedPeers(_) | Self::Lead(..) | Self::LeaderReply(..) => 3,
            Self::AskTime(_) | Self::Time(..) | Self::Progress(_) | Self::RolledBack => 3,
            Self::AskToStop { .. } | Self::Stays { .. } | Self::WaitsToStop | Self::BackedUp => 3,
            Self::Relay(_, RelayRequest::Listen(topics))
                if topics.iter().any(|it| it.0.is_for_changes()) =>
            {
                3
            }
            Self::Published(topic, ..) if topic.is_for_changes() => 3,
            Self::Protocol(message) => message.version(),
            _ => 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub clock: WallTime,
    /// How many of the site's peers could not follow a change of plan.
    pub outdated_peers: u32,
    pub room_bytes: u64,
    /// By site.
    pub round_trips: Vec<Option<Duration>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Topic {
    Channel(Bytes),
    Pattern(Bytes),
    ShardChannel(Bytes),
    /// Hints that a key has a new version.
    Key(Key),
    /// Changes to the keys of this name, in any database. The message of this and the following is
    /// the key's database and a [`crate::protocol::site::changes::Change`], and the channel its name.
    ChangesTo(Bytes),
    /// Changes to the keys with this prefix.
    ChangesUnder(Bytes),
    Expiries,
}

impl From<PubSubChannel> for Topic {
    fn from(PubSubChannel { name, is_sharded }: PubSubChannel) -> Self {
        if is_sharded { Self::ShardChannel(name) } else { Self::Channel(name) }
    }
}

impl Topic {
    /// Whether it is one of those on which sites report changes.
    pub fn is_for_changes(&self) -> bool {
        matches!(self, Self::ChangesTo(_) | Self::ChangesUnder(_) | Self::Expiries)
    }

    /// The range of all patterns, among topics in their order.
    pub fn patterns() -> Range<Self> {
        Self::Pattern(Bytes::new())..Self::ShardChannel(Bytes::new())
    }

    pub fn name(&self) -> &Bytes {
        static NONE: Bytes = Bytes::new();
        match self {
            Self::Channel(name)
            | Self::Pattern(name)
            | Self::ShardChannel(name)
            | Self::ChangesTo(name)
            | Self::ChangesUnder(name) => name,
            Self::Expiries => &NONE,
            Self::Key(key) => key.name(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RelayRequest {
    /// How many of the sidecar's clients listen to each topic now.
    Listen(Vec<(Topic, u64)>),
    /// Counts the receivers, and sends them the message if there is one.
    Publish(Topic, Option<Bytes>),
    /// Lists the topics of the same kind as this one.
    Topics(Topic),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// The newest wire version that the dialler speaks. The greeting itself is always version 1.
    pub newest_version: u8,
    pub deployment: String,
    /// Names the group.
    pub plan_fingerprint: u64,
    pub identity: Identity,
    pub incarnation: Incarnation,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SidecarReport {
    /// By site.
    pub round_trips: Vec<Option<Duration>>,
    /// Medians of recent commands.
    pub read: Option<Duration>,
    pub write: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub site: SiteStatus,
    pub disk_is_full: bool,
    /// By site.
    pub round_trips: Vec<Option<Duration>>,
    pub sidecars: Vec<(Region, SidecarReport)>,
}

/// The frame with its length in front.
pub fn encode(epoch: Epoch, frame: &Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(epoch, frame, &mut bytes);
    bytes
}

pub(super) fn append(epoch: Epoch, frame: &Frame, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend([0; LENGTH_BYTES]);
    bytes.push(frame.version());
    postcard::to_io(&(epoch, frame), &mut *bytes).expect("frames always serialise");
    let length = (bytes.len() - start - LENGTH_BYTES) as u32;
    bytes[start..][..LENGTH_BYTES].copy_from_slice(&length.to_be_bytes());
}

/// That of the frame which follows the length.
pub fn epoch_of(bytes: &[u8]) -> Option<Epoch> {
    postcard::from_bytes(bytes.get(1..)?).ok()
}

/// Decodes what follows the length.
pub fn decode(epoch: Epoch, bytes: &[u8]) -> Result<Frame> {
    let (version, content) = bytes.split_first().context("an empty frame")?;
    ensure!((1..=VERSION).contains(version), "a frame of wire version {version}, past {VERSION}");
    let ((theirs, frame), rest): ((Epoch, Frame), _) =
        postcard::take_from_bytes(content).context("a malformed frame")?;
    ensure!(rest.is_empty(), "a frame with trailing bytes");
    ensure!(theirs == epoch, "a frame of epoch {}, not {}", theirs.0, epoch.0);
    Ok(frame)
}
