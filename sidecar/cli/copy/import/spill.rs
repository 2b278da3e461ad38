//! Sorts more entries than fit in memory, by way of temporary files that have no name.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};

use anyhow::Result;
use bytes::Bytes;
use pando::collections::entry::Entry;

/// What an entry takes in memory beyond its bytes.
const OVERHEAD_BYTES: usize = 2 * size_of::<Entry>();

pub struct Spill {
    run_bytes: usize,
    pending: Vec<Entry>,
    pending_bytes: usize,
    /// Each is sorted.
    runs: Vec<BufReader<File>>,
}

fn read_string(run: &mut impl Read) -> Result<Bytes> {
    let mut length = [0; 4];
    run.read_exact(&mut length)?;
    let mut bytes = vec![0; u32::from_le_bytes(length) as usize];
    run.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

fn read_entry(run: &mut impl BufRead) -> Result<Option<Entry>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    Ok(Some(Entry { key: read_string(run)?, value: read_string(run)? }))
}

impl Spill {
    /// It keeps about `run_bytes` in memory.
    pub fn new(run_bytes: usize) -> Self {
        Self { run_bytes, pending: Vec::new(), pending_bytes: 0, runs: Vec::new() }
    }

    pub fn add(&mut self, entry: Entry) -> Result<()> {
        self.pending_bytes += entry.weight() + OVERHEAD_BYTES;
        self.pending.push(entry);
        if self.pending_bytes < self.run_bytes { Ok(()) } else { self.write_run() }
    }

    fn write_run(&mut self) -> Result<()> {
        self.pending_bytes = 0;
        self.pending.sort_unstable();
        let mut run = BufWriter::new(tempfile::tempfile()?);
        for string in self.pending.drain(..).flat_map(|entry| [entry.key, entry.value]) {
            run.write_all(&u32::try_from(string.len())?.to_le_bytes())?;
            run.write_all(&string)?;
        }
        let mut file = run.into_inner()?;
        file.rewind()?;
        self.runs.push(BufReader::new(file));
        Ok(())
    }

    /// In the order of their keys. A key that was added twice, as by a scan, comes once.
    pub fn drain(mut self, mut each: impl FnMut(Entry) -> Result<()>) -> Result<()> {
        self.write_run()?;
        let mut heads = BinaryHeap::new();
        for (index, run) in self.runs.iter_mut().enumerate() {
            heads.extend(read_entry(run)?.map(|entry| Reverse((entry, index))));
        }
        let mut last_key = None;
        while let Some(Reverse((entry, index))) = heads.pop() {
            heads.extend(read_entry(&mut self.runs[index])?.map(|entry| Reverse((entry, index))));
            if last_key.replace(entry.key.clone()).as_ref() != Some(&entry.key) {
                each(entry)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_back_sorted_and_once_each_from_many_runs() {
        let entry =
            |n: u16| Entry { key: n.to_be_bytes().to_vec().into(), value: n.to_string().into() };
        let mut spill = Spill::new(30 * OVERHEAD_BYTES);
        (0..900).for_each(|n| spill.add(entry(n * 7 % 500)).unwrap());
        assert!(spill.runs.len() > 20);
        let mut all = Vec::new();
        let collect = |entry| {
            all.push(entry);
            Ok(())
        };
        spill.drain(collect).unwrap();
        assert_eq!(all, Vec::from_iter((0..500).map(entry)));
    }
}
