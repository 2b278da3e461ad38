//! A stream's consumer groups, all in one tree. These shapes are part of the stored format.
//!
//! | key | value |
//! |---|---|
//! | `g`, name | [`ConsumerGroup`] |
//! | `c`, group's number, name | [`Consumer`] |
//! | `n`, group's number, consumer's number | the consumer's name |
//! | `p`, group's number, id | [`Delivery`] |
//! | `q`, group's number, consumer's number, id | the same [`Delivery`] |
//!
//! Invariant: each pending message has both its entries, with one value.

use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::context::{PageResult, gather};
use super::entry::{Entry, Extent};
use super::stream::{Stream, StreamId, decode};
use crate::protocol::command::value::encode;
use crate::protocol::pages::view::PageError;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConsumerGroup {
    #[serde(skip)]
    pub name: Bytes,
    number: u64,
    pub last_delivered_id: StreamId,
    /// How many messages were ever added up to that one, if that is known.
    pub messages_read: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Consumer {
    #[serde(skip)]
    pub name: Bytes,
    number: u64,
    /// When it last tried to read or claim.
    pub seen_ms: i64,
    /// When it last got a message.
    pub active_ms: Option<i64>,
}

/// A message that a consumer has been given, and has not acknowledged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Delivery {
    #[serde(skip)]
    pub id: StreamId,
    consumer_number: u64,
    pub delivered_ms: i64,
    pub count: u64,
}

impl Delivery {
    pub fn to(consumer: &Consumer, id: StreamId, delivered_ms: i64, count: u64) -> Self {
        Self { id, consumer_number: consumer.number, delivered_ms, count }
    }
}

const GROUPS: &[u8] = b"g";

impl ConsumerGroup {
    fn prefix(&self, tag: u8) -> Vec<u8> {
        [&[tag][..], &self.number.to_be_bytes()].concat()
    }

    /// That of all its deliveries, or of one consumer's.
    fn deliveries_prefix(&self, consumer_number: Option<u64>) -> Vec<u8> {
        match consumer_number {
            Some(number) => [&self.prefix(b'q')[..], &number.to_be_bytes()].concat(),
            None => self.prefix(b'p'),
        }
    }

    fn name_key(&self, consumer_number: u64) -> Vec<u8> {
        [&self.prefix(b'n')[..], &consumer_number.to_be_bytes()].concat()
    }

    fn delivery_key(&self, consumer_number: Option<u64>, id: StreamId) -> Vec<u8> {
        [&self.deliveries_prefix(consumer_number)[..], &id.to_key()].concat()
    }
}

impl Stream {
    fn rank(&self, key: &[u8]) -> PageResult<usize> {
        Ok(self.groups.seek(key, &self.context)?.position)
    }

    /// The ranks of the keys that start with a tag, or with a tag and numbers.
    fn ranks_under(&self, prefix: &[u8]) -> PageResult<Range<usize>> {
        let mut after = prefix.to_vec();
        while after.pop_if(|last| *last == u8::MAX).is_some() {}
        *after.last_mut().expect("a tag is a letter") += 1;
        let ends = gather([self.rank(prefix), self.rank(&after)])?;
        Ok(ends[0]..ends[1])
    }

    fn look_up<T: DeserializeOwned>(&self, key: &[u8]) -> PageResult<Option<T>> {
        self.groups.seek(key, &self.context)?.value.map(|value| decode(&value)).transpose()
    }

    /// Each with the rest of its key.
    fn all_under<T: DeserializeOwned>(&self, prefix: &[u8]) -> PageResult<Vec<(Bytes, T)>> {
        let entries = self.groups.range(self.ranks_under(prefix)?, &self.context)?;
        entries
            .into_iter()
            .map(|it| Ok((it.key.slice(prefix.len()..), decode(&it.value)?)))
            .collect()
    }

    fn put(&mut self, key: Vec<u8>, value: &impl Serialize) -> PageResult<()> {
        self.groups.put(Entry { key: key.into(), value: encode(value) }, &self.context)
    }

    /// The key must be there.
    fn forget(&mut self, key: &[u8]) -> PageResult<()> {
        let rank = self.rank(key)?;
        self.groups.remove(rank..rank + 1, &self.context)
    }

    fn new_number(&mut self) -> u64 {
        self.header.last_number += 1;
        self.header.last_number
    }

    pub fn group(&self, name: &Bytes) -> PageResult<Option<ConsumerGroup>> {
        let group = self.look_up(&[GROUPS, name].concat())?;
        Ok(group.map(|group| ConsumerGroup { name: name.clone(), ..group }))
    }

    /// In the order of their names.
    pub fn all_groups(&self) -> PageResult<Vec<ConsumerGroup>> {
        let groups = self.all_under(GROUPS)?.into_iter();
        Ok(groups.map(|(name, group)| ConsumerGroup { name, ..group }).collect())
    }

    /// It is part of the stream only once it is saved.
    pub fn new_group(&mut self, name: Bytes) -> ConsumerGroup {
        ConsumerGroup {
            name,
            number: self.new_number(),
            last_delivered_id: StreamId::MIN,
            messages_read: None,
        }
    }

    pub fn save_group(&mut self, group: &ConsumerGroup) -> PageResult<()> {
        self.put([GROUPS, &group.name].concat(), group)
    }

    pub fn remove_group(&mut self, group: &ConsumerGroup) -> PageResult<()> {
        for tag in *b"cnpq" {
            let ranks = self.ranks_under(&group.prefix(tag))?;
            self.groups.remove(ranks, &self.context)?;
        }
        self.forget(&[GROUPS, &group.name].concat())
    }

    pub fn consumer(&self, group: &ConsumerGroup, name: &Bytes) -> PageResult<Option<Consumer>> {
        let consumer = self.look_up(&[&group.prefix(b'c')[..], name].concat())?;
        Ok(consumer.map(|consumer| Consumer { name: name.clone(), ..consumer }))
    }

    /// In the order of their names.
    pub fn consumers(&self, group: &ConsumerGroup) -> PageResult<Vec<Consumer>> {
        let consumers = self.all_under(&group.prefix(b'c'))?.into_iter();
        Ok(consumers.map(|(name, consumer)| Consumer { name, ..consumer }).collect())
    }

    pub fn consumer_count(&self, group: &ConsumerGroup) -> PageResult<usize> {
        Ok(self.ranks_under(&group.prefix(b'c'))?.len())
    }

    /// The consumer of that name, or else a new one, as seen just now. It has yet to be saved.
    pub fn see_consumer(
        &mut self,
        group: &ConsumerGroup,
        name: &Bytes,
        seen_ms: i64,
    ) -> PageResult<Consumer> {
        Ok(match self.consumer(group, name)? {
            Some(known) => Consumer { seen_ms, ..known },
            None => {
                Consumer { name: name.clone(), number: self.new_number(), seen_ms, active_ms: None }
            }
        })
    }

    pub fn save_consumer(&mut self, group: &ConsumerGroup, consumer: &Consumer) -> PageResult<()> {
        if self.consumer(group, &consumer.name)?.is_none() {
            let name =
                Entry { key: group.name_key(consumer.number).into(), value: consumer.name.clone() };
            self.groups.put(name, &self.context)?;
        }
        self.put([&group.prefix(b'c')[..], &consumer.name].concat(), consumer)
    }

    /// Returns the number of its deliveries, which go with it.
    pub fn remove_consumer(
        &mut self,
        group: &ConsumerGroup,
        consumer: &Consumer,
    ) -> PageResult<usize> {
        let ranks = self.all_delivery_ranks(group, Some(consumer))?;
        let ids = Vec::from_iter(self.deliveries(ranks)?.into_iter().map(|it| it.id));
        self.acknowledge(group, &ids)?;
        self.forget(&group.name_key(consumer.number))?;
        self.forget(&[&group.prefix(b'c')[..], &consumer.name].concat()).map(|()| ids.len())
    }

    /// The name of the consumer that has the message.
    pub fn recipient(&self, group: &ConsumerGroup, delivery: &Delivery) -> PageResult<Bytes> {
        let name = self.groups.seek(&group.name_key(delivery.consumer_number), &self.context)?;
        name.value.ok_or(PageError::Unreadable)
    }

    pub fn delivery(&self, group: &ConsumerGroup, id: StreamId) -> PageResult<Option<Delivery>> {
        Ok(self.look_up(&group.delivery_key(None, id))?.map(|it| Delivery { id, ..it }))
    }

    /// Where the deliveries from `first` to `last` are, in the order of their ids, until the next change.
    pub fn delivery_ranks(
        &self,
        group: &ConsumerGroup,
        consumer: Option<&Consumer>,
        first: StreamId,
        last: StreamId,
    ) -> PageResult<Range<usize>> {
        let key = |id| group.delivery_key(consumer.map(|it| it.number), id);
        let ends = gather([self.rank(&key(first)), self.rank(&[&key(last)[..], &[0]].concat())])?;
        Ok(ends[0]..ends[1].max(ends[0]))
    }

    pub fn all_delivery_ranks(
        &self,
        group: &ConsumerGroup,
        consumer: Option<&Consumer>,
    ) -> PageResult<Range<usize>> {
        self.delivery_ranks(group, consumer, StreamId::MIN, StreamId::MAX)
    }

    pub fn extent_of_deliveries(&self, ranks: Range<usize>) -> PageResult<Extent> {
        self.groups.extent_of(ranks, &self.context)
    }

    pub fn deliveries(&self, ranks: Range<usize>) -> PageResult<Vec<Delivery>> {
        let delivery =
            |it: Entry| Ok(Delivery { id: StreamId::ending(&it.key)?, ..decode(&it.value)? });
        self.groups.range(ranks, &self.context)?.into_iter().map(delivery).collect()
    }

    /// It replaces any earlier delivery of that message in the group.
    pub fn deliver(&mut self, group: &ConsumerGroup, new: &Delivery) -> PageResult<()> {
        if let Some(old) = self.delivery(group, new.id)?
            && old.consumer_number != new.consumer_number
        {
            self.forget(&group.delivery_key(Some(old.consumer_number), old.id))?;
        }
        let keys = [None, Some(new.consumer_number)].map(|it| group.delivery_key(it, new.id));
        gather(keys.map(|key| self.put(key, new))).map(drop)
    }

    /// Returns for each id whether it was pending.
    pub fn acknowledge(
        &mut self,
        group: &ConsumerGroup,
        ids: &[StreamId],
    ) -> PageResult<Vec<bool>> {
        let mut acknowledge = |id| {
            let Some(old) = self.delivery(group, id)? else { return Ok(false) };
            self.forget(&group.delivery_key(Some(old.consumer_number), id))?;
            self.forget(&group.delivery_key(None, id)).map(|()| true)
        };
        gather(ids.iter().map(|id| acknowledge(*id)))
    }
}
