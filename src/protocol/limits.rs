//! Sizes and times that several parts of the protocol must agree on.

/// A split of a shorter body would be smaller than its own bookkeeping.
pub(crate) const INLINE_BODY_BYTES: usize = 128;

pub const MAX_KEY_BYTES: usize = 16 << 10;
/// The largest value that a sidecar can be configured to take.
pub const MAX_VALUE_BYTES: usize = 32 << 20;
/// A node runs commands on one key for about this long at a stretch, since all else waits meanwhile.
pub(crate) const WORK_AT_A_STRETCH: std::time::Duration = std::time::Duration::from_millis(30);
/// Bodies up to this size are sent unasked; larger ones are fetched from just `k` sites.
pub(crate) const SMALL_BODY_BYTES: usize = 64 << 10;
/// The most pages that one request asks a site for.
pub(crate) const MAX_PAGES_PER_FETCH: usize = 4096;
/// The most that one program may write in new pages for one key, so that they fit in one message.
pub const MAX_NEW_PAGES_BYTES: usize = 64 << 20;
