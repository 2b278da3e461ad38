//! Hash fields that expire while time really passes.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_field_expires_for_all_regions_and_the_last_takes_its_key_with_it() {
    let cluster = start_with_delay(CODED);
    let [here, there] = [&cluster.nodes[4], &cluster.nodes[5]];
    let set_up = "HSET some a 1 b 2\r\nHPEXPIRE some 1500 FIELDS 1 a\r\n\
                  HSETEX all PX 4000 FIELDS 2 a 1 b 2\r\nEXPIREAT all 4102444800";
    assert_eq!(here.lines(set_up), ":2|*1|:1|:1|:1|");
    // The header has the last field's expiry, and the key's own is in the data.
    assert_eq!(there.lines("EXPIRETIME all\r\nHLEN all"), ":4102444800|:2|");
    eventually("the field has expired", || there.lines("HGET some a") == "$-1|");
    assert_eq!(here.lines("HGETALL some\r\nTTL some"), "*2|$1|b|$1|2|:-1|");
    eventually("the key has gone unread", || here.lines("EXISTS all") == ":0|");
    assert_eq!(there.lines("KEYS *"), "*1|$4|some|");
}

#[test]
fn more_fields_can_expire_at_once_than_one_write_could_remove() {
    const FIELDS: usize = 100_000;
    let cluster = start(REPLICATED);
    let client = &mut cluster.nodes[3].client();
    run::<()>(client, ("HSET", "h", "kept", 1));
    let (seconds, _): (u64, u64) = run(client, "TIME");
    let end = seconds + 15;
    let mut stored = 0;
    // However slow the machine, it stops short of the time at which they expire.
    while stored < FIELDS && run::<(u64, u64)>(client, "TIME").0 + 5 < end {
        let pairs = Vec::from_iter((stored..stored + 5000).map(|field| (field, field)));
        run::<()>(client, ("HSETEX", "h", "EXAT", end, "FIELDS", pairs.len(), pairs));
        stored += 5000;
    }
    while run::<(u64, u64)>(client, "TIME").0 < end {
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(run::<usize>(client, ("HLEN", "h")), 1);
    assert_eq!(run::<Vec<String>>(client, ("HKEYS", "h")), ["kept"]);
    assert_eq!(run::<String>(client, ("HRANDFIELD", "h")), "kept");
    assert_eq!(run::<usize>(client, ("HSET", "h", 4000, "again")), 1);
    assert_eq!(run::<Vec<i64>>(client, ("HTTL", "h", "FIELDS", 2, 4000, 4001)), [-1, -2]);
    assert_eq!(run::<usize>(client, ("HDEL", "h", "kept", 4000, 4001)), 2);
    assert!(!run::<bool>(client, ("EXISTS", "h")));
}
