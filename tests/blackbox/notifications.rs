//! Keyspace notifications between regions.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::support::*;

fn next(subscriber: &mut redis::PubSub) -> (String, String) {
    let message = subscriber.get_message().unwrap();
    (message.get_channel_name().into(), message.get_payload().unwrap())
}

#[test]
fn one_config_set_has_every_region_announce_its_writes_also_after_a_restart() {
    let mut cluster = start_with_delay(CODED);
    let mut listener = cluster.nodes[6].client();
    let mut subscriber = listener.as_pubsub();
    subscriber.psubscribe("__keyevent@*").unwrap();
    cluster.nodes[5].lines("SET unannounced 1");
    assert_eq!(cluster.nodes[4].lines("CONFIG SET notify-keyspace-events EA"), "+OK|");
    cluster.nodes[5].lines("RPUSH a x\r\nRENAME a b\r\nSET b 1 NX\r\nSELECT 2\r\nINCR c");
    let expected =
        [("0__:rpush", "a"), ("0__:rename_from", "a"), ("0__:rename_to", "b"), ("2__:incrby", "c")];
    for (channel, key) in expected {
        assert_eq!(next(&mut subscriber), (format!("__keyevent@{channel}"), key.into()));
    }

    cluster.nodes[5].kill();
    cluster.start_newcomers().unwrap();
    cluster.nodes[5].lines("DEL b");
    assert_eq!(next(&mut subscriber), ("__keyevent@0__:del".into(), "b".into()));
    assert!(cluster.nodes[5].lines("CONFIG GET notify*").ends_with("|AE|"));
    assert_eq!(cluster.nodes[5].lines("FLUSHALL\r\nDBSIZE"), "+OK|:0|");
}

#[test]
fn each_expiry_is_announced_once_in_each_region_although_a_site_is_down() {
    const KEYS: usize = 300;
    let mut cluster = start_with_delay(CODED);
    cluster.nodes[4].lines("CONFIG SET notify-keyspace-events Ex");
    let mut listeners = [4, 5].map(|node| cluster.nodes[node].client());
    let mut subscribers = listeners.each_mut().map(redis::Connection::as_pubsub);
    subscribers.iter_mut().for_each(|it| it.subscribe("__keyevent@0__:expired").unwrap());
    cluster.nodes[0].kill();
    let sets: String =
        (0..KEYS).map(|key| format!("SET {key} v PX {}\r\n", 10 + 5 * key)).collect();
    cluster.nodes[6].lines(&format!("{sets}SET kept v PX 2000\r\nPERSIST kept"));
    for subscriber in &mut subscribers {
        let keys =
            BTreeSet::from_iter((0..KEYS).map(|_| next(subscriber).1.parse::<usize>().unwrap()));
        assert_eq!(keys.len(), KEYS);
        subscriber.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        assert!(subscriber.get_message().is_err());
    }
}
