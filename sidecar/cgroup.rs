//! Finds the memory limit of the container that the process runs in.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED_BYTES: u64 = 1 << 60;

/// The lowest limit of the process's cgroup and of those above it, in version 1 or 2.
pub fn memory_limit() -> Option<u64> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    lowest_limit(&groups, &read_to_string("/proc/self/mountinfo").ok()?)
}

fn lowest_limit(groups: &str, mounts: &str) -> Option<u64> {
    let files = mounts.lines().filter_map(|mount| limit_files(groups, mount)).flatten();
    let limits = files.filter_map(|file| read_to_string(file).ok()?.trim().parse().ok());
    limits.filter(|bytes| *bytes < UNLIMITED_BYTES).min()
}

/// The files that may limit the process, if this line of mountinfo is a hierarchy that has any.
fn limit_files(groups: &str, mount: &str) -> Option<Vec<PathBuf>> {
    let (place, filesystem) = mount.split_once(" - ")?;
    let mut place = place.split(' ').skip(3);
    let (root, mount_point) = (place.next()?, Path::new(place.next()?));
    let lists = |list: &str, name: &str| list.split(',').any(|it| it == name);
    let (controller, file) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", "memory.max"),
        ["cgroup", _, options] if lists(options, "memory") => ("memory", "memory.limit_in_bytes"),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        lists(controllers, controller).then_some(Path::new(path))
    })?;
    // A container has only its own part of the hierarchy mounted.
    let below = group.strip_prefix(root).unwrap_or(Path::new(""));
    Some(below.ancestors().map(|group| mount_point.join(group).join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let mounted = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(mounted.path().join("pod/app")).unwrap();
        for (file, text) in [
            ("pod/memory.max", "2000\n"),
            ("pod/app/memory.max", "max\n"),
            ("memory.limit_in_bytes", "9223372036854771712\n"),
            ("pod/app/memory.limit_in_bytes", "1000\n"),
        ] {
            std::fs::write(mounted.path().join(file), text).unwrap();
        }
        let [v1, v2] = ["cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"];
        for (groups, root, below, filesystem, limit) in [
            ("0::/pod/app", "/", "", v2, Some(2000)),
            ("0::/", "/", "/pod", v2, Some(2000)),
            ("0::/", "/", "", v2, None),
            ("5:cpu:/\n4:memory:/pod/app\n0::/", "/", "", v1, Some(1000)),
            ("4:memory:/docker/1", "/docker/1", "/pod/app", v1, Some(1000)),
            ("4:memory:/pod", "/", "", v1, None),
        ] {
            let top = mounted.path().display();
            let mounts = format!("30 20 0:26 {root} {top}{below} rw shared:4 - {filesystem}");
            assert_eq!(lowest_limit(groups, &mounts), limit, "{groups} in {mounts}");
        }
    }
}
