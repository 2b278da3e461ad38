//! Reads what a process did to a directory from the output of strace.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// With these options strace prints every byte as `\xNN`. The calls that [`parse`] rejects are
/// traced so that no change to a file can go unseen.
pub const STRACE_OPTIONS: [&str; 8] = [
    "--follow-forks",
    "--seccomp-bpf",
    "--quiet=all",
    "--signal=none",
    "--strings-in-hex=all",
    "--string-limit=100000000",
    "--trace",
    "openat,?open,?mkdir,mkdirat,write,pwrite64,ftruncate,fallocate,fsync,fdatasync,?rename,\
     ?renameat,renameat2,?unlink,unlinkat,writev,pwritev,pwritev2,truncate,linkat,copy_file_range",
];

pub type Descriptor = u64;

/// Paths are relative to the directory.
pub enum Call {
    /// Without a path if it lies elsewhere.
    Open {
        file: Descriptor,
        path: Option<PathBuf>,
        creates: bool,
        truncates: bool,
    },
    MakeDirectory(PathBuf),
    Write {
        file: Descriptor,
        offset: Option<usize>,
        bytes: Vec<u8>,
    },
    Truncate {
        file: Descriptor,
        length: usize,
    },
    PunchHole {
        file: Descriptor,
        offset: usize,
        length: usize,
    },
    /// Covers only the calls before the one of that index, which had ended when it began.
    Sync {
        file: Descriptor,
        covers: usize,
    },
    Rename(PathBuf, PathBuf),
    Remove(PathBuf),
}

/// The calls that succeeded, in the order in which they ended.
pub fn parse(trace: &str, directory: &Path) -> Vec<Call> {
    let mut calls = Vec::new();
    let mut unfinished = HashMap::new();
    for line in trace.lines() {
        let (thread, text) = line.split_once(' ').unwrap();
        let text = text.trim_start();
        if let Some(start) = text.strip_suffix(" <unfinished ...>") {
            unfinished.insert(thread, (start, calls.len()));
        } else if text.starts_with("<...") {
            let (start, began) = unfinished.remove(thread).unwrap();
            let end = text.split_once("resumed>").unwrap().1;
            calls.extend(parse_call(&[start, end].concat(), began, directory));
        } else {
            calls.extend(parse_call(text, calls.len(), directory));
        }
    }
    calls
}

fn parse_call(text: &str, began: usize, directory: &Path) -> Option<Call> {
    let (call, result) = text.rsplit_once(" = ")?;
    let result: u64 = result.parse().ok()?;
    let (name, arguments) = call.trim_end().strip_suffix(')')?.split_once('(')?;
    let arguments: Vec<&str> =
        arguments.split(',').map(str::trim).filter(|it| *it != "AT_FDCWD").collect();
    let number = |index: usize| arguments[index].parse::<usize>().unwrap();
    let file = || number(0) as Descriptor;
    let path = |index: usize| {
        let path = PathBuf::from(String::from_utf8(unquote(arguments[index])).unwrap());
        path.strip_prefix(directory).ok().map(PathBuf::from)
    };
    Some(match name {
        "open" | "openat" => Call::Open {
            file: result,
            path: path(0),
            creates: arguments[1].contains("O_CREAT"),
            truncates: arguments[1].contains("O_TRUNC"),
        },
        "mkdir" | "mkdirat" => Call::MakeDirectory(path(0)?),
        "write" | "pwrite64" => {
            let mut bytes = unquote(arguments[1]);
            bytes.truncate(result as usize);
            Call::Write { file: file(), offset: (name == "pwrite64").then(|| number(3)), bytes }
        }
        "ftruncate" => Call::Truncate { file: file(), length: number(1) },
        "fallocate" if arguments[1].contains("PUNCH_HOLE") => {
            Call::PunchHole { file: file(), offset: number(2), length: number(3) }
        }
        "fsync" | "fdatasync" => Call::Sync { file: file(), covers: began },
        "rename" | "renameat" | "renameat2" => Call::Rename(path(0)?, path(1)?),
        "unlink" | "unlinkat" => Call::Remove(path(0)?),
        _ => panic!("the disk model does not know {name}"),
    })
}

fn unquote(string: &str) -> Vec<u8> {
    let digit = |digit: u8| if digit <= b'9' { digit - b'0' } else { digit - b'a' + 10 };
    let escapes = string.trim_matches('"').as_bytes().chunks_exact(4);
    escapes.map(|escape| digit(escape[2]) << 4 | digit(escape[3])).collect()
}
