//! A volume that really runs out of space: a tmpfs in a mount namespace of its own.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Its contents outlive the processes that use it, and go when it is dropped.
pub struct SmallDisk {
    /// Keeps the namespace alive until its input is closed.
    holder: Child,
    root: PathBuf,
}

impl SmallDisk {
    /// Moves a data directory that has never been used onto a new volume, and leaves a link to it.
    pub fn under(data_dir: &Path, bytes: u64) -> Result<Self> {
        let mount_point = data_dir.with_extension("volume");
        fs::rename(data_dir, &mount_point)?;
        let script = r#"cd "$1" && mount -t tmpfs -o "size=$2" tmpfs "$1" && cp -r . "$1/data" && echo && exec cat"#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]);
        unshare.arg(&mount_point).arg(bytes.to_string());
        let mut holder = unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut output = BufReader::new(holder.stdout.take().context("no output")?);
        let root = format!("/proc/{}/root{}", holder.id(), mount_point.display()).into();
        let disk = Self { holder, root };
        ensure!(output.read_line(&mut String::new())? > 0, "cannot mount a tmpfs");
        std::os::unix::fs::symlink(disk.root.join("data"), data_dir)?;
        Ok(disk)
    }

    /// Takes every byte that is free just now, but none that a site frees meanwhile.
    pub fn fill(&self) -> io::Result<()> {
        let volume = rustix::fs::statvfs(&self.root)?;
        let mut filler =
            File::options().create(true).append(true).open(self.root.join("filler"))?;
        match io::copy(&mut io::repeat(0).take(volume.f_bavail * volume.f_frsize), &mut filler) {
            Err(error) if error.kind() != ErrorKind::StorageFull => Err(error),
            _ => Ok(()),
        }
    }

    pub fn free(&self) -> io::Result<()> {
        fs::remove_file(self.root.join("filler"))
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Waiting closes its input first.
        self.holder.wait().ok();
    }
}
