//! A site's part in Pub/Sub: it knows which sidecars listen to what, and passes messages on.

use std::collections::BTreeMap;
use std::mem::discriminant;

use bytes::Bytes;

use crate::glob;
use crate::protocol::command::value::encode;
use crate::protocol::ids::Key;
use crate::protocol::site::changes::Change;
use crate::transport::channel::{Channel, Sender};
use crate::transport::wire::{Frame, MAX_TOPICS, RelayRequest, Topic};

#[derive(Default)]
pub struct Relay {
    /// By topic and connection: where to send, and how many clients listen there.
    listeners: BTreeMap<Topic, BTreeMap<usize, (Sender, u64)>>,
    topic_counts: BTreeMap<usize, usize>,
}

impl Relay {
    pub fn handle(&mut self, from: &Channel, request: &RelayRequest) -> Vec<(Bytes, u64)> {
        match request {
            RelayRequest::Listen(topics) => {
                topics.iter().for_each(|(topic, clients)| self.listen(from, topic, *clients));
                Vec::new()
            }
            RelayRequest::Publish(topic, message) => {
                vec![(Bytes::new(), self.publish(topic, message.as_ref()))]
            }
            RelayRequest::Topics(like) => {
                let alike = self
                    .listeners
                    .iter()
                    .filter(|(topic, _)| discriminant(*topic) == discriminant(like));
                alike
                    .map(|(topic, sidecars)| {
                        (topic.name().clone(), sidecars.values().map(|it| it.1).sum())
                    })
                    .collect()
            }
        }
    }

    fn listen(&mut self, from: &Channel, topic: &Topic, clients: u64) {
        let connection = from.connection().stable_id();
        let count = self.topic_counts.entry(connection).or_default();
        let sidecars = self.listeners.entry(topic.clone()).or_default();
        *count -= usize::from(sidecars.remove(&connection).is_some());
        // A sidecar checks for room only roughly, and must not miss a change.
        if clients > 0 && *count < MAX_TOPICS * if topic.is_for_changes() { 2 } else { 1 } {
            sidecars.insert(connection, (from.sender().clone(), clients));
            *count += 1;
        }
        if sidecars.is_empty() {
            self.listeners.remove(topic);
        }
    }

    pub fn leave(&mut self, connection: usize) {
        if self.topic_counts.remove(&connection).is_some() {
            self.listeners.values_mut().for_each(|sidecars| drop(sidecars.remove(&connection)));
            self.listeners.retain(|_, sidecars| !sidecars.is_empty());
        }
    }

    /// Returns how many clients receive it.
    fn publish(&self, topic: &Topic, message: Option<&Bytes>) -> u64 {
        let patterns = self.listeners.range(Topic::patterns());
        let patterns = patterns.take_while(|_| matches!(topic, Topic::Channel(_)));
        let patterns = patterns.filter(|(pattern, _)| glob::matches(pattern.name(), topic.name()));
        let mut receivers = 0u64;
        for (matched, sidecars) in self.listeners.get_key_value(topic).into_iter().chain(patterns) {
            for (sender, clients) in sidecars.values() {
                receivers = receivers.saturating_add(*clients);
                if let Some(message) = message {
                    sender.send_in_order(&Frame::Published(
                        matched.clone(),
                        topic.name().clone(),
                        message.clone(),
                    ));
                }
            }
        }
        receivers
    }

    /// Wakes the clients that are blocked on the key, and tells the sidecars that follow its changes.
    pub fn report(&self, key: &Key, change: Change) {
        if self.listeners.is_empty() {
            return;
        }
        if change.has_value {
            self.publish(&Topic::Key(key.clone()), Some(&Bytes::new()));
        }
        let name = key.name();
        let prefixes = self.listeners.range(Topic::ChangesUnder(Bytes::new())..Topic::Expiries);
        let prefixes = prefixes.filter(|(prefix, _)| name.starts_with(prefix.name()));
        let exact = self.listeners.get_key_value(&Topic::ChangesTo(name.clone()));
        let followers = exact.into_iter().chain(prefixes).filter(|_| change.may_differ);
        let expiries =
            change.expired_kind.and_then(|_| self.listeners.get_key_value(&Topic::Expiries));
        for (topic, sidecars) in followers.chain(expiries) {
            let report =
                Frame::Published(topic.clone(), name.clone(), encode(&(key.database(), change)));
            sidecars.values().for_each(|(sender, _)| sender.send_in_order_or_close(&report));
        }
    }
}
