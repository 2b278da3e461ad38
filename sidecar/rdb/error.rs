//! Why a value or a file cannot be read.

use std::io::{self, ErrorKind};

use pando::protocol::limits::MAX_VALUE_BYTES;

#[derive(Debug, thiserror::Error)]
pub enum RdbError {
    #[error("it is cut short")]
    CutShort,
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("it is damaged: its checksum is wrong")]
    WrongChecksum,
    #[error("it is in version {0} of the RDB format, which this release cannot read")]
    UnknownVersion(u16),
    #[error("it has an item of type {0}, which this release cannot read")]
    UnknownType(u8),
    /// The value is sound, and has been read to its end, but Pando cannot hold it.
    #[error("{0}")]
    Unfit(String),
    /// Reading has stopped within the value.
    #[error("it is larger than its reader allows")]
    OverAllowance,
    #[error(transparent)]
    Io(io::Error),
}

pub type RdbResult<T = ()> = Result<T, RdbError>;

impl From<io::Error> for RdbError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::CutShort } else { Self::Io(error) }
    }
}

/// Fails with [`RdbError::Damaged`] unless the condition holds.
pub fn require(condition: bool, damage: &'static str) -> RdbResult {
    condition.then_some(()).ok_or(RdbError::Damaged(damage))
}

/// A reason for [`RdbError::Unfit`].
pub fn element_too_large() -> String {
    format!("it has an element of more than {MAX_VALUE_BYTES} bytes")
}

/// Another. In Pando every pending message has a consumer.
pub const RELEASED_MESSAGES: &str =
    "it has messages that XNACK has released; have a consumer claim them first";
