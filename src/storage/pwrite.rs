//! Stands in for the C library's `pwrite`, so that [`super::sled_files`] sees each of sled's writes.
//!
//! sled has no setting or callback for this. The linker prefers a program's own definition to the C
//! library's, so sled itself needs no patch. This is the package's only unsafe code.
#![allow(unsafe_code, reason = "a C function cannot be defined without it")]

use std::ffi::{c_int, c_long, c_void};
use std::io;
use std::os::fd::BorrowedFd;

use super::sled_files::around_write;

/// # Safety
///
/// As for `pwrite`: `file` is open, and `bytes` points to `count` readable bytes.
#[cfg_attr(target_env = "gnu", unsafe(export_name = "pwrite64"))]
#[cfg_attr(not(target_env = "gnu"), unsafe(export_name = "pwrite"))]
unsafe extern "C" fn pwrite(file: c_int, bytes: *const c_void, count: usize, offset: i64) -> isize {
    let write = || {
        // SAFETY: the caller's arguments go unchanged to the kernel, which only reads them.
        let written =
            unsafe { libc::syscall(libc::SYS_pwrite64, c_long::from(file), bytes, count, offset) };
        isize::try_from(written).ok().filter(|it| *it >= 0).ok_or_else(io::Error::last_os_error)
    };
    let result = match file {
        // SAFETY: the caller keeps the file open until this returns.
        0.. => around_write(unsafe { BorrowedFd::borrow_raw(file) }, write),
        _ => write(),
    };
    result.unwrap_or_else(|error| {
        // SAFETY: each thread has a valid errno of its own.
        unsafe { *libc::__errno_location() = error.raw_os_error().unwrap_or(libc::EIO) };
        -1
    })
}
