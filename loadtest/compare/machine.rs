//! Figures about this machine, its disk and its processes.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

pub const MIB: f64 = 1024.0 * 1024.0;
const SYNC_SAMPLES: usize = 101;

#[derive(Clone, Copy, Serialize)]
pub struct Machine {
    pub cores: usize,
    /// The median time to append 4 KiB and `fdatasync` it, where the stores keep their data.
    pub sync_ms: f64,
}

impl Machine {
    pub fn survey() -> Result<Self> {
        let mut file = tempfile::tempfile().context("cannot write a temporary file; set TMPDIR")?;
        let mut times = Vec::new();
        for _ in 0..SYNC_SAMPLES {
            let began = Instant::now();
            file.write_all(&[1; 4096])?;
            file.sync_data()?;
            times.push(began.elapsed());
        }
        times.sort();
        let sync_ms = times[SYNC_SAMPLES / 2].as_secs_f64() * 1000.0;
        Ok(Self { cores: std::thread::available_parallelism()?.get(), sync_ms })
    }
}

pub fn version(program: &Path) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    ensure!(output.status.success(), "{} --version fails", program.display());
    let text = String::from_utf8_lossy(&output.stdout);
    // Redis goes on about its build.
    Ok(text.lines().next().unwrap_or_default().split(' ').take(3).collect::<Vec<_>>().join(" "))
}

/// The blocks that are allocated, so a hole in a file costs nothing and a small file a whole block.
/// A site's ballast is left out, since it is free space that is set aside.
pub fn disk_bytes(path: &Path) -> io::Result<u64> {
    let measure = || {
        let metadata = fs::symlink_metadata(path)?;
        let mut bytes = if path.ends_with("ballast") { 0 } else { metadata.blocks() * 512 };
        if metadata.is_dir() {
            for entry in fs::read_dir(path)? {
                bytes += disk_bytes(&entry?.path())?;
            }
        }
        io::Result::Ok(bytes)
    };
    match measure() {
        // A running store removes files.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(0),
        result => result,
    }
}

/// The most that a process has had resident.
pub fn peak_memory_mib(process_id: u32) -> Result<f64> {
    status_mib(process_id, "VmHWM:")
}

pub fn memory_mib(process_id: u32) -> Result<f64> {
    status_mib(process_id, "VmRSS:")
}

fn status_mib(process_id: u32, label: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process_id}/status"))
        .context("memory is measured through Linux's /proc")?;
    let line = status.lines().find_map(|line| line.strip_prefix(label));
    let kib = line.context("the process has ended")?.trim_end_matches("kB").trim();
    Ok(kib.parse::<f64>()? / 1024.0)
}

/// Keeps all of a process's threads to the first of the cores that this one may use.
pub fn confine(process_id: u32, cores: usize) -> Result<()> {
    let status = fs::read_to_string("/proc/self/status")?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    let mut allowed = Vec::new();
    for range in list.context("cores are listed in Linux's /proc")?.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        allowed.extend((first.parse::<u32>()?..=last.parse()?).map(|core| core.to_string()));
    }
    allowed.truncate(cores);
    let mut taskset = Command::new("taskset");
    taskset.args([
        "--all-tasks",
        "--cpu-list",
        "--pid",
        &allowed.join(","),
        &process_id.to_string(),
    ]);
    // A checkpoint's thread may end while it is being moved.
    let is_done = |_| taskset.output().is_ok_and(|it| it.status.success());
    ensure!((0..3).any(is_done), "taskset cannot confine a node");
    Ok(())
}
