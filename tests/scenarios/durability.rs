//! A client's write must outlive a crash, so a vote waits for the disk.

use crate::harness::world::World;

#[test]
fn a_site_sends_its_vote_only_when_its_disk_has_synced() {
    let mut world = World::after(&["SET k old"]);
    world.stall_disk("b");
    world.stall_disk("c");

    // All four sites promise at once, since each has already stored a time that is later than the
    // ballot, below which it would refuse everything after a restart. All four get the proposal
    // too, but `b` and `c` do not vote. The write would have ended at 110 ms.
    world.command("east", "SET k new");
    world.run_until(150);
    world.assert_transcript(
        r#"
         0ms  client -> east      SET k new
         0ms  east -> a, b, c, d  Prepare b1
        10ms  d -> east           Promise b1: chosen v1
        20ms  c -> east           Promise b1: chosen v1
        35ms  b -> east           Promise b1: chosen v1
        40ms  east -> a, b, c, d  Propose b1 v2="new"
        45ms  a -> east           Promise b1: chosen v1
        50ms  d -> east           Accepted b1 v2
        85ms  a -> east           Accepted b1 v2
        "#,
    );

    // A crash now would leave v2 at only two sites.
    world.assert_stored(
        "k",
        r#"
        a, d: chosen v1="old", accepted v2="new"
        b, c: chosen v1="old"
        "#,
    );

    // The sync lets the third vote go. When the client hears, three disks have the value.
    world.resume_disk("c");
    assert_eq!(world.await_reply("east"), "OK");
    world.assert_transcript(
        r#"
        150ms  c                   (its disk syncs)
        150ms  c -> east           Accepted b1 v2
        170ms  east -> client      "OK"
        170ms  east -> a, b, c, d  Chosen v2
        "#,
    );
    world.assert_stored(
        "k",
        r#"
        a, c, d: chosen v1="old", accepted v2="new"
        b: chosen v1="old"
        "#,
    );
}
