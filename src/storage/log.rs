//! The write-ahead log: a random salt, then one frame for each group commit.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::directory::{sync, write_atomically};
use super::format::{FORMAT, decode};
use super::space::Space;

const SALT_BYTES: usize = 8;
/// The payload's length, a checksum of that length, and a checksum of the payload.
const FRAME_HEADER_BYTES: usize = 24;
/// A sync of a file that has grown must also commit the file system's journal. So the log grows
/// ahead of its frames.
static PADDING: [u8; 512 << 10] = [0; _];
/// A log that stays shorter than this is not worth it.
const BUSY_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogFrame {
    /// sled keys with their new values.
    pub entries: Vec<(Bytes, Option<Bytes>)>,
    /// The checksum of the whole store once they are applied.
    pub checksum: u64,
}

pub(super) struct Log {
    file: File,
    salt: u64,
    len: u64,
    /// Where the latest padding ends.
    padded_len: u64,
}

impl Log {
    /// Puts a log without changes at `path`, in place of any that is there.
    pub fn create(path: &Path, checksum: u64, space: &Space) -> io::Result<Self> {
        let salt = rand::random();
        let content = write(salt, &[LogFrame { entries: Vec::new(), checksum }]);
        let file = space.retry_while_full(|| write_atomically(path, &content))?;
        path.parent().map(sync).transpose()?;
        Ok(Self { file, salt, len: content.len() as u64, padded_len: 0 })
    }

    pub fn append(&mut self, frame: &LogFrame, space: &Space) -> io::Result<()> {
        let bytes = encode_frame(frame, self.salt, self.len);
        space.retry_while_full(|| self.file.write_all_at(&bytes, self.len))?;
        self.len += bytes.len() as u64;
        // Large frames would use the padding up at once, and so be written twice for nothing.
        if self.len > self.padded_len && self.len >= BUSY_BYTES && bytes.len() < PADDING.len() / 4 {
            // The log works without it, so a full disk is no error here.
            let padding = self.file.write_at(&PADDING, self.len).unwrap_or(0);
            self.padded_len = self.len + padding as u64;
        }
        self.file.sync_data()?;
        Ok(())
    }
}

/// Salt and offset seed the checksums, so that a stored value cannot pass for a frame.
fn encode_frame(frame: &LogFrame, salt: u64, offset: u64) -> Vec<u8> {
    let sizes = frame
        .entries
        .iter()
        .map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len) + 8);
    let mut bytes = Vec::with_capacity(2 * FRAME_HEADER_BYTES + sizes.sum::<usize>());
    bytes.resize(FRAME_HEADER_BYTES, 0);
    postcard::to_io(&(FORMAT, frame), &mut bytes).expect("frames always serialise");
    let (header, payload) = bytes.split_at_mut(FRAME_HEADER_BYTES);
    let length = (payload.len() as u64).to_le_bytes();
    let [length_check, payload_check] =
        [&length[..], payload].map(|part| xxh3_64_with_seed(part, salt ^ offset).to_le_bytes());
    header.copy_from_slice([length, length_check, payload_check].as_flattened());
    bytes
}

fn payload_at(log: &[u8], salt: u64, offset: usize) -> Option<&[u8]> {
    let (length, rest) = log.get(offset..)?.split_first_chunk::<8>()?;
    let (length_check, rest) = rest.split_first_chunk::<8>()?;
    let (payload_check, rest) = rest.split_first_chunk::<8>()?;
    let check = |part: &[u8]| xxh3_64_with_seed(part, salt ^ offset as u64).to_le_bytes();
    let payload = rest.get(..usize::try_from(u64::from_le_bytes(*length)).ok()?)?;
    (check(length) == *length_check && check(payload) == *payload_check).then_some(payload)
}

/// A whole log file.
pub fn write(salt: u64, frames: &[LogFrame]) -> Vec<u8> {
    frames.iter().fold(salt.to_le_bytes().to_vec(), |mut log, frame| {
        log.extend(encode_frame(frame, salt, log.len() as u64));
        log
    })
}

/// The frames of a log file, at least one. A torn last frame was never acknowledged and is left
/// out, but a bad frame before a sound one is damage.
pub fn read(log: &[u8]) -> Result<Vec<LogFrame>> {
    let salt = u64::from_le_bytes(*log.first_chunk().context("the log is empty")?);
    let mut frames = Vec::new();
    let mut offset = SALT_BYTES;
    while let Some(payload) = payload_at(log, salt, offset) {
        frames.push(decode(payload).context("a frame of the log cannot be read")?);
        offset += FRAME_HEADER_BYTES + payload.len();
    }
    let is_tail = (offset..log.len()).all(|later| payload_at(log, salt, later).is_none());
    ensure!(is_tail && !frames.is_empty(), "the log is corrupt at byte {offset}");
    Ok(frames)
}
