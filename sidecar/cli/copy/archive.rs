//! The backup file. `docs/storage.md` describes it.

use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use pando::collections::collection::{Kind, has_field_expiries};
use pando::protocol::ids::Key;
use pando::protocol::limits::{MAX_KEY_BYTES, MAX_NEW_PAGES_BYTES, MAX_VALUE_BYTES};
use pando::protocol::pages::page::{Page, PageId};
use pando::protocol::pages::root::Root;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{CopiedKey, CopiedPart, Totals};
use crate::commands::db::{DATABASES, SYSTEM_DATABASE};

const MAGIC: &[u8; 7] = b"PANDOBK";
const FORMAT: u8 = 2;
const OLDEST_FORMAT: u8 = 1;
const BLOCK_BYTES: usize = 256 << 10;
const MAX_BLOCK_BYTES: usize = 2 * BLOCK_BYTES + MAX_KEY_BYTES + MAX_NEW_PAGES_BYTES;
/// Far more than the height of any tree times its fanout.
const MAX_UNLINKED_PAGES: usize = 1 << 16;
/// At least what an entry takes in a block beyond its name and data.
const ENTRY_OVERHEAD_BYTES: usize = 32;

#[derive(Serialize, Deserialize)]
enum Block {
    Entries(Vec<CopiedKey>),
    End(Totals),
    /// Pages of the next paged key, in post-order.
    PagesAhead {
        database: u16,
        name: Bytes,
        pages: Vec<Page>,
    },
    /// A paged key, and the rest of its pages.
    Paged(CopiedKey, Vec<Page>),
}

/// A place between two keys, to which a writer can go back.
#[derive(Clone, Copy)]
pub struct Checkpoint {
    offset: u64,
    checksum: u64,
}

pub struct Writer<W> {
    output: W,
    pending: Vec<CopiedKey>,
    pending_bytes: usize,
    /// That of the last block. It seeds the next, so that none can go missing or change places.
    checksum: u64,
    /// It holds something that the oldest format cannot.
    needs_newest_format: bool,
    pub totals: Totals,
}

impl<W: Write + Seek> Writer<W> {
    pub fn new(mut output: W) -> Result<Self> {
        output.write_all(&[&MAGIC[..], &[FORMAT]].concat())?;
        Ok(Self {
            output,
            pending: Vec::new(),
            pending_bytes: 0,
            checksum: 0,
            needs_newest_format: false,
            totals: Totals::default(),
        })
    }

    pub fn checkpoint(&mut self) -> Result<Checkpoint> {
        self.write_pending()?;
        Ok(Checkpoint { offset: self.output.stream_position()?, checksum: self.checksum })
    }

    /// Forgets the pages that were added since. The file must be cut to length in the end.
    pub fn go_back(&mut self, Checkpoint { offset, checksum }: Checkpoint) -> Result<()> {
        self.checksum = checksum;
        Ok(self.output.seek(SeekFrom::Start(offset)).map(drop)?)
    }

    /// More of its pages must follow, or else the key.
    pub fn add_pages(&mut self, key: &Key, pages: Vec<Page>) -> Result<()> {
        self.write(&Block::PagesAhead { database: key.database(), name: key.name().clone(), pages })
    }

    pub fn add(&mut self, mut entry: CopiedKey) -> Result<()> {
        ensure!(is_storable(&entry), "it has a key that could not be restored");
        self.totals.add(entry.size());
        self.needs_newest_format |= entry.value.is_paged()
            || has_field_expiries(entry.value.kind)
            || entry.database == SYSTEM_DATABASE;
        if entry.value.is_paged() {
            let pages = std::mem::take(&mut entry.pages);
            return self.write(&Block::Paged(entry, pages));
        }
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

    /// For when the start of the output can no longer be changed.
    pub fn forgo_oldest_format(&mut self) {
        self.needs_newest_format = true;
    }

    pub fn finish(&mut self) -> Result<Totals> {
        self.write_pending()?;
        self.write(&Block::End(self.totals))?;
        if !self.needs_newest_format {
            // An older release can then restore it too.
            let end = self.output.stream_position()?;
            self.output.seek(SeekFrom::Start(MAGIC.len() as u64))?;
            self.output.write_all(&[OLDEST_FORMAT])?;
            self.output.seek(SeekFrom::Start(end))?;
        }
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

fn is_storable(CopiedKey { database, name, value, .. }: &CopiedKey) -> bool {
    *database <= SYSTEM_DATABASE
        && name.len() <= MAX_KEY_BYTES
        && value.data.len() <= MAX_VALUE_BYTES
        && Kind::of(value.kind).is_some()
}

/// Checks that the pages of a value come in post-order, so that none of them is missing.
#[derive(Default)]
struct TreeCheck {
    key: Option<Key>,
    /// The pages that nothing has linked to yet.
    unlinked: Vec<PageId>,
}

impl TreeCheck {
    fn accepts(&mut self, key: &Key, pages: &[Page]) -> bool {
        *self.key.get_or_insert_with(|| key.clone()) == *key
            && pages.iter().all(|page| {
                let has_links = self.unlinked.ends_with(page.links());
                self.unlinked.truncate(self.unlinked.len().saturating_sub(page.links().len()));
                self.unlinked.push(page.id());
                has_links && self.unlinked.len() <= MAX_UNLINKED_PAGES
            })
    }

    fn ends_with(mut self, entry: &CopiedKey) -> bool {
        self.accepts(&entry.key(), &entry.pages)
            && Root::of(&entry.value).is_some_and(|root| root.links == self.unlinked)
    }
}

/// Hands each sound block to `each`, and succeeds only if the whole file is sound.
pub fn read(
    mut input: impl Read,
    mut each: impl FnMut(CopiedPart) -> Result<()>,
) -> Result<Totals> {
    ensure!(
        take(&mut input).ok().as_ref() == Some(MAGIC),
        "it is not a file from `pando backup`; if it is compressed, unpack it"
    );
    let [format] = take(&mut input)?;
    ensure!(
        (OLDEST_FORMAT..=FORMAT).contains(&format),
        "it has format {format}, and this release reads up to {FORMAT}; use a newer pando"
    );
    let mut checksum = 0;
    let mut totals = Totals::default();
    let mut tree = TreeCheck::default();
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
        let unstorable = "it holds a key that this release cannot store";
        match postcard::from_bytes(&payload).with_context(damaged)? {
            Block::Entries(entries) => {
                ensure!(
                    entries.iter().all(|it| is_storable(it) && !it.value.is_paged()),
                    unstorable
                );
                ensure!(tree.key.is_none(), damaged());
                entries.iter().for_each(|entry| totals.add(entry.size()));
                each(CopiedPart::Keys(entries))?;
            }
            Block::PagesAhead { database, name, pages } => {
                ensure!(database < DATABASES && name.len() <= MAX_KEY_BYTES, unstorable);
                let key = Key::new(database, name);
                ensure!(tree.accepts(&key, &pages), damaged());
                each(CopiedPart::PagesAhead(key, pages))?;
            }
            Block::Paged(entry, pages) => {
                let entry = CopiedKey { pages, ..entry };
                ensure!(is_storable(&entry), unstorable);
                ensure!(std::mem::take(&mut tree).ends_with(&entry), damaged());
                totals.add(entry.size());
                each(CopiedPart::Keys(vec![entry]))?;
            }
            Block::End(stated) => {
                ensure!(stated == totals && tree.key.is_none(), damaged());
                ensure!(input.read(&mut [0])? == 0, "something follows its end");
                return Ok(totals);
            }
        }
        offset += size_of::<u32>() + expected.len() + length;
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use pando::protocol::command::value::Value;
    use pando::protocol::ids::WallTime;

    use super::*;

    fn archive(sizes: &[usize]) -> (Vec<CopiedKey>, Vec<u8>) {
        let entries = sizes.iter().zip(0..).map(|(size, number)| CopiedKey {
            database: number,
            name: vec![number as u8; 3].into(),
            value: Value { kind: 0, expires_at: Some(WallTime(7)), data: vec![9; *size].into() },
            pages: Vec::new(),
        });
        let entries: Vec<CopiedKey> = entries.collect();
        let mut bytes = Vec::new();
        let mut writer = Writer::new(Cursor::new(&mut bytes)).unwrap();
        entries.iter().for_each(|entry| writer.add(entry.clone()).unwrap());
        writer.finish().unwrap();
        (entries, bytes)
    }

    fn entries_of(bytes: &[u8]) -> Result<Vec<CopiedKey>> {
        let mut all = Vec::new();
        let collect = |part| {
            if let CopiedPart::Keys(entries) = part {
                all.extend(entries);
            }
            Ok(())
        };
        read(bytes, collect).map(|_| all)
    }

    #[test]
    fn every_cut_and_every_flipped_bit_is_refused() {
        let (entries, bytes) = archive(&[0, 5, 40]);
        assert_eq!(entries_of(&bytes).unwrap(), entries);
        assert_eq!(bytes[MAGIC.len()], OLDEST_FORMAT);
        assert!((0..bytes.len()).all(|length| entries_of(&bytes[..length]).is_err()));
        assert!(entries_of(&[&bytes[..], b"\n"].concat()).is_err());
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(entries_of(&flipped).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_paged_value_is_refused_unless_all_its_pages_are_there() {
        let key = Key::new(0, "k".into());
        let leaves = ["a", "b", "a"].map(|text| Page::new([], text.into()));
        let branch = Page::new(leaves.each_ref().map(Page::id), "".into());
        let value = Root { links: vec![branch.id()], bytes: 3, payload: "".into() }.to_value(1);
        let read_back = |ahead: &[Page], last: &[Page]| {
            let mut bytes = Vec::new();
            let mut writer = Writer::new(Cursor::new(&mut bytes)).unwrap();
            let checkpoint = writer.checkpoint().unwrap();
            writer.add_pages(&key, leaves[..1].to_vec()).unwrap();
            writer.go_back(checkpoint).unwrap();
            writer.add_pages(&key, ahead.to_vec()).unwrap();
            writer.add(CopiedKey::new(&key, value.clone(), last.to_vec())).unwrap();
            writer.finish().unwrap();
            entries_of(&bytes).ok()
        };
        let last = [branch];
        let whole = vec![CopiedKey::new(&key, value.clone(), last.to_vec())];
        assert_eq!(read_back(&leaves, &last), Some(whole));
        assert_eq!(read_back(&leaves[1..], &last), None);
        assert_eq!(read_back(&leaves, &[]), None);
        assert_eq!(read_back(&last, &leaves), None);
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
