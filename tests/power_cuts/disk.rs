//! A disk that promises only what POSIX does: a file's bytes last once the file has been synced, and
//! its name once its directory has. Of all else, a power cut keeps any part, sector by sector.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::trace::{Call, Descriptor};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Copy)]
enum Entry {
    Directory,
    /// The index of its content.
    File(usize),
}

type Names = BTreeMap<PathBuf, Entry>;

/// What a sync applies to.
#[derive(Clone, PartialEq)]
enum Target {
    Directory(PathBuf),
    File(usize),
}

enum Change {
    /// All or none of them. `None` removes the name.
    Names(Vec<(PathBuf, Option<Entry>)>),
    Write {
        file: usize,
        offset: usize,
        bytes: Vec<u8>,
    },
    Truncate {
        file: usize,
        length: usize,
    },
    PunchHole {
        file: usize,
        offset: usize,
        length: usize,
    },
}

impl Change {
    fn target(&self) -> Target {
        match self {
            Self::Names(names) => Target::Directory(names[0].0.parent().unwrap().into()),
            Self::Write { file, .. }
            | Self::Truncate { file, .. }
            | Self::PunchHole { file, .. } => Target::File(*file),
        }
    }
}

/// The contents of a directory.
#[derive(Clone, Default)]
pub struct Image {
    names: Names,
    files: HashMap<usize, Vec<u8>>,
}

impl Image {
    fn apply(&mut self, change: &Change, mut keeps_sector: impl FnMut() -> bool) {
        match change {
            Change::Names(names) => rename(&mut self.names, names),
            Change::Truncate { file, length } => {
                self.files.entry(*file).or_default().resize(*length, 0)
            }
            Change::PunchHole { file, offset, length } => {
                let content = self.files.entry(*file).or_default();
                let end = content.len().min(offset + length);
                content[end.min(*offset)..end].fill(0);
            }
            Change::Write { file, offset, bytes } => {
                let content = self.files.entry(*file).or_default();
                let (mut start, end) = (*offset, offset + bytes.len());
                if content.len() < end {
                    content.extend_from_slice(&vec![0; end - content.len()]);
                }
                while start < end {
                    let next = end.min((start + 1).next_multiple_of(SECTOR_BYTES));
                    if keeps_sector() {
                        content[start..next].copy_from_slice(&bytes[start - offset..next - offset]);
                    }
                    start = next;
                }
            }
        }
    }

    pub fn write_to(&self, root: &Path) {
        // A directory sorts before all that is in it, and takes that along if it is lost.
        for (path, entry) in &self.names {
            let path = root.join(path);
            match entry {
                _ if !path.parent().unwrap().exists() => {}
                Entry::Directory => fs::create_dir(path).unwrap(),
                Entry::File(file) => {
                    fs::write(path, self.files.get(file).map_or(&[][..], |it| it)).unwrap()
                }
            }
        }
    }
}

fn rename(names: &mut Names, changes: &[(PathBuf, Option<Entry>)]) {
    for (path, entry) in changes {
        match entry {
            Some(entry) => names.insert(path.clone(), *entry),
            None => names.remove(path),
        };
    }
}

#[derive(Default)]
pub struct Disk {
    durable: Image,
    /// Each with the index of its call.
    unsynced: Vec<(usize, Change)>,
    /// As the process sees them.
    names: Names,
    /// With the position of each.
    open: HashMap<Descriptor, (Target, usize)>,
    files_created: usize,
}

impl Disk {
    /// Returns whether the call concerned this disk.
    pub fn run(&mut self, index: usize, call: &Call) -> bool {
        let change = match call {
            Call::Open { file, path, creates, truncates } => {
                self.open.remove(file);
                path.as_ref().and_then(|path| self.open(*file, path, *creates, *truncates))
            }
            Call::MakeDirectory(path) => {
                Some(Change::Names(vec![(path.clone(), Some(Entry::Directory))]))
            }
            Call::Remove(path) => Some(Change::Names(vec![(path.clone(), None)])),
            Call::Rename(from, to) => Some(Change::Names(vec![
                (from.clone(), None),
                (to.clone(), Some(self.names[from])),
            ])),
            Call::Write { file, offset, bytes } => self.file(*file).map(|(file, position)| {
                let start = offset.unwrap_or(*position);
                *position += if offset.is_none() { bytes.len() } else { 0 };
                Change::Write { file, offset: start, bytes: bytes.clone() }
            }),
            &Call::Truncate { file, length } => {
                self.file(file).map(|(file, _)| Change::Truncate { file, length })
            }
            &Call::PunchHole { file, offset, length } => {
                self.file(file).map(|(file, _)| Change::PunchHole { file, offset, length })
            }
            Call::Sync { file, covers } => return self.sync(*file, *covers),
        };
        let Some(change) = change else { return false };
        if let Change::Names(names) = &change {
            rename(&mut self.names, names);
        }
        self.unsynced.push((index, change));
        true
    }

    fn open(
        &mut self,
        file: Descriptor,
        path: &Path,
        creates: bool,
        truncates: bool,
    ) -> Option<Change> {
        let (target, change) = match self.names.get(path) {
            Some(&Entry::File(file)) => {
                (Target::File(file), truncates.then_some(Change::Truncate { file, length: 0 }))
            }
            None if creates => {
                self.files_created += 1;
                let name = (path.into(), Some(Entry::File(self.files_created)));
                (Target::File(self.files_created), Some(Change::Names(vec![name])))
            }
            _ => (Target::Directory(path.into()), None),
        };
        self.open.insert(file, (target, 0));
        change
    }

    fn file(&mut self, file: Descriptor) -> Option<(usize, &mut usize)> {
        match self.open.get_mut(&file)? {
            (Target::File(file), position) => Some((*file, position)),
            (Target::Directory(_), _) => None,
        }
    }

    /// Returns whether there was anything to sync.
    fn sync(&mut self, file: Descriptor, covers: usize) -> bool {
        let Some((target, _)) = self.open.get(&file) else { return false };
        let is_covered =
            |(index, change): &mut (usize, Change)| *index < covers && change.target() == *target;
        let synced: Vec<_> = self.unsynced.extract_if(.., is_covered).collect();
        synced.iter().for_each(|(_, change)| self.durable.apply(change, || true));
        !synced.is_empty()
    }

    /// What a power cut might leave just now.
    pub fn cut(&self, rng: &mut SmallRng) -> Image {
        let mut image = self.durable.clone();
        let kept = *[0.2, 0.5, 0.8].choose(rng).unwrap();
        for (_, change) in &self.unsynced {
            if rng.random_bool(kept) {
                let sectors_kept = *[1.0, 1.0, 0.98, 0.5].choose(rng).unwrap();
                image.apply(change, || rng.random_bool(sectors_kept));
            }
        }
        image.files.retain(|file, _| {
            image.names.values().any(|it| matches!(it, Entry::File(named) if named == file))
        });
        image
    }

    /// The disk when the power is back.
    pub fn restart_after_cut(&mut self, rng: &mut SmallRng) {
        self.durable = self.cut(rng);
        self.unsynced.clear();
        let all = self.durable.names.clone();
        let is_reachable =
            |path: &Path| path.ancestors().all(|it| it == "" || all.contains_key(it));
        self.durable.names.retain(|path, _| is_reachable(path));
        self.names = self.durable.names.clone();
    }

    /// What the next process finds. The kernel still has all that is unsynced.
    pub fn next_process(&mut self) -> Image {
        self.open.clear();
        let mut image = self.durable.clone();
        for (index, change) in &mut self.unsynced {
            *index = 0;
            image.apply(change, || true);
        }
        image
    }
}
