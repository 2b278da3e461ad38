//! The backup file. `docs/storage.md` describes it.

use std::io::{ErrorKind, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{CopiedKey, Totals};
use crate::commands::db::{DATABASES, Kind};

const MAGIC: &[u8; 7] = b"PANDOBK";
const FORMAT: u8 = 1;
const BLOCK_BYTES: usize = 256 << 10;
const MAX_BLOCK_BYTES: usize = 2 * BLOCK_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES;
/// At least what an entry takes in a block beyond its name and data.
const ENTRY_OVERHEAD_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
enum Block {
    Entries(Vec<CopiedKey>),
    End(Totals),
}

pub struct Writer<W> {
    output: W,
    pending: Vec<CopiedKey>,
    pending_bytes: usize,
    /// That of the last block. It seeds the next, so that none can go missing or change places.
    checksum: u64,
    pub totals: Totals,
}

impl<W: Write> Writer<W> {
    pub fn new(mut output: W) -> Result<Self> {
        output.write_all(&[&MAGIC[..], &[FORMAT]].concat())?;
        Ok(Self {
            output,
            pending: Vec::new(),
            pending_bytes: 0,
            checksum: 0,
            totals: Totals::default(),
        })
    }

    pub fn add(&mut self, entry: CopiedKey) -> Result<()> {
        self.totals.add(entry.size());
        self.pending_bytes += entry.size() + ENTRY_OVERHEAD_BYTES;
        self.pending.push(entry);
        if self.pending_bytes >= BLOCK_BYTES { self.write_pending() } else { Ok(()) }
    }

    fn write_pending(&mut self) -> Result<()> {
        self.pending_bytes = 0;
        let entries = std::mem::take(&mut self.pending);
        self.write(&Block::Entries(entries))
    }

    fn write(&mut self, block: &Block) -> Result<()> {
        let payload = postcard::to_stdvec(block)?;
        self.checksum = xxh3_64_with_seed(&payload, self.checksum);
        self.output.write_all(
            &[&(payload.len() as u32).to_be_bytes()[..], &self.checksum.to_be_bytes()].concat(),
        )?;
        Ok(self.output.write_all(&payload)?)
    }

    pub fn finish(mut self) -> Result<Totals> {
        self.write_pending()?;
        self.write(&Block::End(self.totals))?;
        Ok(self.totals)
    }
}

fn take<const N: usize>(input: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    match input.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!("it is cut short"),
        read => Ok(read.map(|()| bytes)?),
    }
}

fn is_storable(CopiedKey { database, name, value }: &CopiedKey) -> bool {
    *database < DATABASES
        && name.len() <= MAX_KEY_BYTES
        && value.data.len() <= MAX_VALUE_BYTES
        && value.kind <= Kind::Hash as u8
}

/// Hands each sound block to `each`, and succeeds only if the whole file is sound.
pub fn read(
    mut input: impl Read,
    mut each: impl FnMut(Vec<CopiedKey>) -> Result<()>,
) -> Result<Totals> {
    ensure!(
        take(&mut input).ok().as_ref() == Some(MAGIC),
        "it is not a file from `pando backup`; if it is compressed, unpack it"
    );
    let [format] = take(&mut input)?;
    ensure!(
        format == FORMAT,
        "it has format {format}, and this release reads {FORMAT}; use a newer pando"
    );
    let mut checksum = 0;
    let mut totals = Totals::default();
    let mut offset = MAGIC.len() + 1;
    loop {
        let length = u32::from_be_bytes(take(&mut input)?) as usize;
        let expected = take(&mut input)?;
        let damaged = || format!("the block at byte {offset} is damaged");
        ensure!(length <= MAX_BLOCK_BYTES, damaged());
        let mut payload = Vec::new();
        ensure!(
            input.by_ref().take(length as u64).read_to_end(&mut payload)? == length,
            "it is cut short"
        );
        checksum = xxh3_64_with_seed(&payload, checksum);
        ensure!(checksum.to_be_bytes() == expected, damaged());
        match postcard::from_bytes(&payload).with_context(damaged)? {
            Block::Entries(entries) => {
                ensure!(
                    entries.iter().all(is_storable),
                    "it holds a key that this release cannot store"
                );
                entries.iter().for_each(|entry| totals.add(entry.size()));
                each(entries)?;
            }
            Block::End(stated) => {
                ensure!(stated == totals, damaged());
                ensure!(input.read(&mut [0])? == 0, "something follows its end");
                return Ok(totals);
            }
        }
        offset += size_of::<u32>() + expected.len() + length;
    }
}

#[cfg(test)]
mod tests {
    use pando::protocol::command::value::Value;
    use pando::protocol::ids::WallTime;

    use super::*;

    fn archive(sizes: &[usize]) -> (Vec<CopiedKey>, Vec<u8>) {
        let entries = sizes.iter().zip(0..).map(|(size, number)| CopiedKey {
            database: number,
            name: vec![number as u8; 3].into(),
            value: Value { kind: 0, expires_at: Some(WallTime(7)), data: vec![9; *size].into() },
        });
        let entries: Vec<CopiedKey> = entries.collect();
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes).unwrap();
        entries.iter().for_each(|entry| writer.add(entry.clone()).unwrap());
        writer.finish().unwrap();
        (entries, bytes)
    }

    fn entries_of(bytes: &[u8]) -> Result<Vec<CopiedKey>> {
        let mut all = Vec::new();
        let collect = |entries| {
            all.extend(entries);
            Ok(())
        };
        read(bytes, collect).map(|_| all)
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_refused() {
        let (entries, bytes) = archive(&[0, 5, 40]);
        assert_eq!(entries_of(&bytes).unwrap(), entries);
        assert!((0..bytes.len()).all(|length| entries_of(&bytes[..length]).is_err()));
        assert!(entries_of(&[&bytes[..], b"\n"].concat()).is_err());
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(entries_of(&flipped).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn the_largest_value_fits_and_no_block_can_go_missing() {
        let (entries, bytes) = archive(&[BLOCK_BYTES - 100, MAX_VALUE_BYTES, BLOCK_BYTES, 1]);
        assert!(entries_of(&bytes).unwrap() == entries);
        let first = 12 + u32::from_be_bytes(bytes[8..12].try_into().unwrap()) as usize;
        let error = entries_of(&[&bytes[..8], &bytes[8 + first..]].concat()).unwrap_err();
        assert_eq!(error.to_string(), "the block at byte 8 is damaged");
    }
}
