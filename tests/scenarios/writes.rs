//! Writes that meet no trouble: section 3.3 of the paper.

use crate::harness::world::World;

#[test]
fn a_write_without_a_delegate_takes_two_round_trips() {
    let mut world = World::after(&["SET k old"]);

    // East runs Phase 1 itself. A `SET` has no use for the old value, so no splits come back.
    world.command("east", "SET k new");
    world.run_until(39);
    world.assert_transcript(
        "
         0ms  client -> east      SET k new
         0ms  east -> a, b, c, d  Prepare b1
        10ms  d -> east           Promise b1: chosen v1
        20ms  c -> east           Promise b1: chosen v1
        35ms  b -> east           Promise b1: chosen v1
        ",
    );

    // Phase 1 ends with the second promise, after 40 ms. Phase 2 sends each site its own split, and
    // ends with the third vote, after 70 ms more.
    assert_eq!(world.await_reply("east"), "OK");
    world.assert_transcript(
        r#"
         40ms  east -> a, b, c, d  Propose b1 v2="new"
         45ms  a -> east           Promise b1: chosen v1
         50ms  d -> east           Accepted b1 v2
         60ms  c -> east           Accepted b1 v2
         75ms  b -> east           Accepted b1 v2
         85ms  a -> east           Accepted b1 v2
        110ms  east -> client      "OK"
        110ms  east -> a, b, c, d  Chosen v2
        "#,
    );

    // Only when a site hears that v2 is chosen does it let go of v1.
    world.run_until(200);
    world.assert_stored("k", r#"a, b, c, d: chosen v2="new""#);
}

/// Figure 4, with delays that give the paper's latencies. A round trip from west to a Phase 2
/// quorum takes 60 ms, so Paxos with that quorum in both phases would take 120.
#[test]
fn a_delegated_write_takes_little_more_than_one_round_trip() {
    let mut world = World::after(&["SET k old"]);

    // West starts Phase 1, but has the promises sent to `b`. The command travels there meanwhile.
    world.command("west", "SET k new");
    world.run_until(19);
    world.assert_transcript(
        "
         0ms  client -> west   SET k new
         0ms  west -> a, c, d  Prepare b1, promises to b
         0ms  west -> b        Delegate b1: SET k new
        10ms  a -> b           Promise b1: chosen v1
        ",
    );

    // After 20 ms `b` has the command, the promise of `a` and its own. It runs the command and
    // starts Phase 2. Each site votes twice: to `b`, and straight to west, with the reply in a
    // receipt.
    world.run_until(64);
    world.assert_transcript(
        r#"
        20ms  b -> a, c, d  Propose b1 v2="new"
        20ms  b -> west     Vote b1 v2, receipt "OK"
        30ms  c -> b        Promise b1: chosen v1
        30ms  a -> west     Vote b1 v2, receipt "OK"
        30ms  a -> b        Accepted b1 v2
        35ms  c -> west     Vote b1 v2, receipt "OK"
        35ms  c -> b        Accepted b1 v2
        50ms  d -> b        Promise b1: chosen v1
        50ms  d -> west     Vote b1 v2, receipt "OK"
        50ms  d -> b        Accepted b1 v2
        50ms  b -> a, c, d  Chosen v2
        50ms  b -> west     Answer: "OK"
        "#,
    );

    // The third vote, that of `c`, reaches west 45 ms into Phase 2. West does not wait for the
    // delegate's answer, which is still on its way.
    assert_eq!(world.await_reply("west"), "OK");
    world.assert_transcript(
        r#"
        65ms  west -> client      "OK"
        65ms  west -> a, b, c, d  Chosen v2
        "#,
    );

    world.run_until(200);
    world.assert_stored("k", r#"a, b, c, d: chosen v2="new""#);
}
