//! The small frames that wait to be written to a connection's stream.
//!
//! They are kept in short chunks. A single buffer would be copied each time it grows, and would leave
//! memory of every size behind in the allocator.

use bytes::Bytes;

/// Past this many waiting bytes of small frames, or of large ones, the peer is too slow and further
/// ones are dropped.
pub const QUEUED_BYTES: usize = 64 << 20;
/// Covers the splits that follow a promise unasked, which must not overtake it.
pub const SMALL_FRAME_BYTES: usize = 66 << 10;
const USUAL_FRAME_BYTES: usize = 256;
/// A chunk is closed when it is half full, so that the next frame seldom makes it grow.
const CHUNK_BYTES: usize = 32 << 10;

#[derive(Default)]
pub struct FrameQueue {
    full_chunks: Vec<Bytes>,
    bytes_in_full_chunks: usize,
    last_chunk: Vec<u8>,
}

impl FrameQueue {
    pub fn len(&self) -> usize {
        self.bytes_in_full_chunks + self.last_chunk.len()
    }

    /// Has `encode` append a frame in place. One that turns out to be large is taken out again, and
    /// returned. A small one is dropped if the queue is full.
    pub fn push_unless_large(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> Option<Vec<u8>> {
        let is_full = self.len() >= QUEUED_BYTES;
        let chunk = self.chunk_with_room();
        let start = chunk.len();
        encode(chunk);
        if chunk.len() - start > SMALL_FRAME_BYTES {
            let earlier = chunk[..start].to_vec();
            chunk.drain(..start);
            return Some(std::mem::replace(chunk, earlier));
        }
        if is_full {
            chunk.truncate(start);
        }
        None
    }

    /// Returns false if the queue is full.
    pub fn push(&mut self, frames: &[u8]) -> bool {
        let has_room = self.len() < QUEUED_BYTES;
        if has_room {
            self.chunk_with_room().extend_from_slice(frames);
        }
        has_room
    }

    fn chunk_with_room(&mut self) -> &mut Vec<u8> {
        if self.last_chunk.len() >= CHUNK_BYTES / 2 {
            let full = std::mem::replace(&mut self.last_chunk, Vec::with_capacity(CHUNK_BYTES));
            self.bytes_in_full_chunks += full.len();
            self.full_chunks.push(full.into());
        }
        self.last_chunk.reserve(USUAL_FRAME_BYTES);
        &mut self.last_chunk
    }

    pub fn into_chunks(mut self) -> Vec<Bytes> {
        self.full_chunks.push(self.last_chunk.into());
        self.full_chunks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_frames_keep_their_order_around_large_ones() {
        let (mut queue, mut expected) = (FrameQueue::default(), Vec::new());
        let lengths = [100_000, 10, 9000, SMALL_FRAME_BYTES + 1, SMALL_FRAME_BYTES, 1, 20_000];
        for (byte, length) in (0..50).zip(lengths.into_iter().cycle()) {
            let frame = vec![byte; length];
            match queue.push_unless_large(|chunk| chunk.extend_from_slice(&frame)) {
                Some(large) => assert!(large == frame && length > SMALL_FRAME_BYTES),
                None => expected.extend(Some(frame).filter(|_| length <= SMALL_FRAME_BYTES)),
            }
        }
        assert_eq!(queue.len(), expected.concat().len());
        assert!(queue.into_chunks().concat() == expected.concat());
    }

    #[test]
    fn a_full_queue_takes_no_more() {
        let mut queue = FrameQueue::default();
        assert!(queue.push(&vec![0; QUEUED_BYTES]) && !queue.push(&[1]));
        assert_eq!(queue.push_unless_large(|chunk| chunk.push(1)), None);
        assert_eq!(queue.len(), QUEUED_BYTES);
    }
}
