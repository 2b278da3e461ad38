//! Runs nodes under Valgrind's callgrind, and reads what it has counted.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::cluster::Node;

pub const VALGRIND: &str = "valgrind";
/// Those of mimalloc that Rust's allocator calls.
const ALLOCATING: [&str; 3] = ["mi_malloc_aligned", "mi_zalloc_aligned", "mi_realloc_aligned"];

/// In user space, by all of a process's threads.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub instructions: f64,
    pub allocations: f64,
}

pub struct Callgrind {
    directory: TempDir,
}

impl Callgrind {
    pub fn wrapping(binary: &Path) -> Result<Self> {
        let callgrind = Self { directory: TempDir::new()? };
        std::os::unix::fs::symlink(binary, callgrind.directory.path().join("pando"))?;
        let script = format!(
            "#!/bin/sh\nhere=$(dirname \"$0\")\nexec {VALGRIND} --tool=callgrind --quiet --fair-sched=yes \
             --compress-strings=no --callgrind-out-file=\"$here/%p\" \"$here/pando\" \"$@\"\n"
        );
        fs::write(callgrind.program(), script)?;
        fs::set_permissions(callgrind.program(), fs::Permissions::from_mode(0o755))?;
        Ok(callgrind)
    }

    /// To be run in place of the binary.
    pub fn program(&self) -> PathBuf {
        self.directory.path().join("counted")
    }

    /// The node's profile since the last call.
    pub fn take_profile(&self, node: &Node) -> Result<String> {
        let id = node.process.as_ref().context("a node is not running")?.id();
        let output = Command::new("vgdb").args([&format!("--pid={id}"), "dump"]).output();
        let output = output.context("cannot run vgdb, which comes with Valgrind")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let mut paths = fs::read_dir(self.directory.path())?.flatten().map(|entry| entry.path());
        let is_dump = |path: &PathBuf| {
            path.extension().is_some() && path.file_stem().is_some_and(|it| *it == *id.to_string())
        };
        let path = paths.find(is_dump).context("callgrind has written no profile")?;
        let profile = fs::read_to_string(&path)?;
        fs::remove_file(path)?;
        Ok(profile)
    }
}

impl Counts {
    pub fn of(profile: &str) -> Result<Self> {
        let first_number = |text: &str| text.split_whitespace().next()?.parse::<f64>().ok();
        let mut counts = Self::default();
        let mut callee = "";
        for line in profile.lines() {
            if let Some(name) = line.strip_prefix("cfn=") {
                callee = name;
            } else if let Some(calls) =
                line.strip_prefix("calls=").filter(|_| ALLOCATING.contains(&callee))
            {
                counts.allocations += first_number(calls).context("a malformed count of calls")?;
            } else if let Some(total) = line.strip_prefix("totals:") {
                counts.instructions = first_number(total).context("a malformed total")?;
            }
        }
        ensure!(counts.instructions > 0.0, "callgrind's profile has no total");
        Ok(counts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_calls_of_the_allocator_count_as_allocations() {
        let profile = "fn=a\ncfn=mi_malloc_aligned\ncalls=7 0\n0 99\ncfn=mi_free\ncalls=5 0\n0 9\n\
                       fn=b\ncfn=mi_realloc_aligned\ncalls=2 0\n0 9\n\ntotals: 1234\n";
        assert_eq!(Counts::of(profile).unwrap(), Counts { instructions: 1234.0, allocations: 9.0 });
        assert!(Counts::of("fn=a\n").is_err());
    }
}
