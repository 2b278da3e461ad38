//! Where backups are kept, and how those in a folder are named.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use time::UtcDateTime;
use xxhash_rust::xxh3::xxh3_64;

use super::bucket::BucketPath;
use crate::cli::terminal::{note, warn};

/// Of a file until its backup is whole.
pub const UNFINISHED_PREFIX: &str = ".pando-backup";
/// An unfinished file that has not grown for this long was left by a backup that was killed.
const ABANDONED: Duration = Duration::from_secs(3600);
/// Backups of a deployment that has lost its data must not push out those that have it.
const SUSPECT_SHRINKING: u64 = 4;

/// As the user names it.
pub enum Location {
    One(Place),
    Folder(Folder),
}

/// That of one backup.
pub enum Place {
    /// Standard output or input.
    Stream,
    File(PathBuf),
    Object(BucketPath),
}

pub enum Folder {
    Local(PathBuf),
    Bucket(BucketPath),
}

impl Location {
    pub fn parse(path: &Path) -> Result<Self> {
        let text = path.to_string_lossy();
        let is_folder = text.ends_with('/');
        let url = text.split_once("://").filter(|(it, _)| it.chars().all(char::is_alphanumeric));
        Ok(match url {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                match BucketPath::parse(rest)? {
                    path if is_folder || path.is_root() => Self::Folder(Folder::Bucket(path)),
                    path => Self::One(Place::Object(path)),
                }
            }
            Some((scheme, _)) => bail!(
                "{scheme}:// is not supported; give a path, -, or s3://BUCKET/NAME with AWS_ENDPOINT \
                 for storage other than S3"
            ),
            None if text == "-" => Self::One(Place::Stream),
            None if is_folder => Self::Folder(Folder::Local(path.into())),
            None => {
                ensure!(
                    !path.is_dir(),
                    "{text}: it is not a file; to use it as a folder of backups, end it with /"
                );
                Self::One(Place::File(path.into()))
            }
        })
    }
}

/// Tells the backups of one deployment from those of another in the same folder.
fn suffix(deployment: &str) -> String {
    format!("-{:08x}.backup", xxh3_64(deployment.as_bytes()) as u32)
}

/// Names sort by their time.
pub fn name_for(deployment: &str, time: UtcDateTime) -> String {
    let (year, month, day) = (time.year(), u8::from(time.month()), time.day());
    let (hour, minute, second) = time.as_hms();
    format!(
        "pando-{year:04}{month:02}{day:02}T{hour:02}{minute:02}{second:02}Z{}",
        suffix(deployment)
    )
}

fn is_backup_name(name: &str) -> bool {
    let shape = "pando-########T######Z-????????.backup";
    name.len() == shape.len()
        && name.chars().zip(shape.chars()).all(|(found, wanted)| match wanted {
            '#' => found.is_ascii_digit(),
            '?' => found.is_ascii_hexdigit(),
            _ => found == wanted,
        })
}

impl Folder {
    pub fn place(&self, name: &str) -> Place {
        match self {
            Self::Local(path) => Place::File(path.join(name)),
            Self::Bucket(path) => Place::Object(path.join(name)),
        }
    }

    /// Their names and sizes, the oldest first.
    pub async fn backups(&self) -> Result<Vec<(String, u64)>> {
        let local = |path| -> Result<Vec<(String, u64)>> {
            let describe = |it: fs::DirEntry| {
                Some((it.file_name().into_string().ok()?, it.metadata().ok()?.len()))
            };
            Ok(fs::read_dir(path)?.flatten().filter_map(describe).collect())
        };
        let files = match self {
            Self::Local(path) => local(path),
            Self::Bucket(path) => path.list().await,
        };
        let mut files = files.with_context(|| format!("cannot list {self}"))?;
        files.retain(|(name, _)| is_backup_name(name));
        files.sort();
        Ok(files)
    }

    /// What a killed backup has left may take the room that the next one needs.
    pub fn remove_abandoned_files(&self) {
        let Self::Local(path) = self else { return };
        for entry in fs::read_dir(path).into_iter().flatten().flatten() {
            let age = entry.metadata().ok().and_then(|it| it.modified().ok()?.elapsed().ok());
            let is_unfinished = entry.file_name().to_string_lossy().starts_with(UNFINISHED_PREFIX);
            if is_unfinished && age > Some(ABANDONED) {
                fs::remove_file(entry.path()).ok();
            }
        }
    }

    /// Deletes the deployment's backups but for `latest` and the newest others, `keep` in all.
    pub async fn prune(&self, deployment: &str, latest: &str, keep: usize) -> Result<()> {
        let mut old = self.backups().await?;
        let latest_bytes = old.iter().find(|(name, _)| name == latest).map_or(0, |it| it.1);
        // After a clock has been set back, `latest` is not the last by name.
        old.retain(|(name, _)| name.ends_with(&suffix(deployment)) && name != latest);
        old.truncate(old.len().saturating_sub(keep.saturating_sub(1)));
        for (name, bytes) in old {
            let place = self.place(&name);
            if bytes / SUSPECT_SHRINKING > latest_bytes {
                warn(format_args!(
                    "{place} is far larger than the latest backup, so it stays; if no data has been \
                     lost, delete it yourself"
                ));
                continue;
            }
            let deleted = match self {
                Self::Local(path) => fs::remove_file(path.join(name)).map_err(Into::into),
                Self::Bucket(path) => path.join(&name).delete().await,
            };
            deleted.with_context(|| format!("cannot delete {place}"))?;
            note(format_args!("deleted {place}"));
        }
        Ok(())
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Stream => f.write_str("the pipe"),
            Self::File(path) => path.display().fmt(f),
            Self::Object(path) => path.fmt(f),
        }
    }
}

impl std::fmt::Display for Folder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Bucket(path) => path.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn pruning_deletes_only_the_deployments_own_older_backups_of_like_size() {
        let directory = tempfile::tempdir().unwrap();
        let name = |deployment, day: i64| {
            name_for(deployment, UtcDateTime::from_unix_timestamp(day * 86_400).unwrap())
        };
        let mut names = Vec::from_iter([1, 40, 400, 4000].map(|day| name("ours", day)));
        names.extend([
            name("theirs", 0),
            format!("copy-of-{}", names[0]),
            ".pando-backupXYZ".into(),
        ]);
        names.iter().for_each(|name| fs::write(directory.path().join(name), "").unwrap());
        names.push(name("ours", 2));
        fs::write(directory.path().join(name("ours", 2)), "all the data").unwrap();
        Folder::Local(directory.path().into()).prune("ours", &names[1], 2).await.unwrap();
        let gone = Vec::from_iter(names.iter().filter(|it| !directory.path().join(it).exists()));
        assert_eq!(gone, [&names[0], &names[2]]);
    }
}
