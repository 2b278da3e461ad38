//! How far a group has read, which deletions can make impossible to tell. The rules are Redis's.

use pando::collections::context::PageResult;
use pando::collections::entry::End;
use pando::collections::stream::{Stream, StreamHeader, StreamId};
use pando::collections::stream_groups::ConsumerGroup;

pub struct StreamProgress {
    header: StreamHeader,
    length: u64,
    /// The lowest there is if the stream is empty.
    pub first_id: StreamId,
}

impl StreamProgress {
    pub fn of(stream: &Stream) -> PageResult<Self> {
        let first_id = stream.id_at(End::Front)?.unwrap_or_default();
        Ok(Self { header: stream.header.clone(), length: stream.len() as u64, first_id })
    }

    fn has_deletions_from(&self, id: StreamId) -> bool {
        let deleted = self.header.max_deleted_id;
        self.length > 0 && deleted != StreamId::MIN && deleted >= id
    }

    /// How many messages were ever added up to that id.
    fn added_through(&self, id: StreamId) -> Option<u64> {
        let StreamHeader { last_id, max_deleted_id, messages_added, .. } = self.header;
        if messages_added == 0 || self.length == 0 && id <= last_id {
            return Some(messages_added);
        }
        if id != StreamId::MIN && id < max_deleted_id {
            return None;
        }
        if id >= last_id {
            return (id == last_id).then_some(messages_added);
        }
        let is_gapless = max_deleted_id == StreamId::MIN || max_deleted_id < self.first_id;
        let trimmed = messages_added.saturating_sub(self.length);
        (is_gapless && id <= self.first_id).then_some(trimmed + u64::from(id == self.first_id))
    }

    /// The message must be the next after the group's last.
    pub fn advance(&self, group: &mut ConsumerGroup, id: StreamId) {
        let last = std::mem::replace(&mut group.last_delivered_id, id);
        group.messages_read = match group.messages_read {
            Some(read) if last >= self.first_id && !self.has_deletions_from(last) => {
                Some(read.saturating_add(1))
            }
            _ => self.added_through(id),
        };
    }

    /// How many messages the group has yet to be given.
    pub fn lag(&self, group: &ConsumerGroup) -> Option<i64> {
        let last = group.last_delivered_id;
        if self.length == 0 || last.max(self.header.max_deleted_id) < self.first_id {
            return Some(self.length as i64);
        }
        let read = group.messages_read.filter(|_| !self.has_deletions_from(last));
        let read = read.or_else(|| self.added_through(last))?;
        Some((self.header.messages_added as i64).wrapping_sub(read as i64))
    }
}
