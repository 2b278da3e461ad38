//! A command takes effect once, however often its front-end has to try.

use crate::harness::world::World;

#[test]
fn a_retry_is_answered_from_the_receipt_and_not_run_again() {
    let mut world = World::after(&["SET k 5"]);

    // The increment is chosen, but all word of that to west is lost.
    world.lose(|it| it.to == "west");
    world.command("west", "INCR k");
    world.run_until(200);
    world.assert_transcript(
        r#"
         0ms  client -> west   INCR k
         0ms  west -> a, c, d  Prepare b1, promises to b
         0ms  west -> b        Delegate b1: INCR k
        10ms  a -> b           Promise b1: chosen v1; split of v1
        20ms  b -> a, c, d     Propose b1 v2="6"
        20ms  b -> west        Vote b1 v2, receipt "6"  [lost]
        30ms  c -> b           Promise b1: chosen v1; split of v1
        30ms  a -> west        Vote b1 v2, receipt "6"  [lost]
        30ms  a -> b           Accepted b1 v2
        35ms  c -> west        Vote b1 v2, receipt "6"  [lost]
        35ms  c -> b           Accepted b1 v2
        50ms  d -> b           Promise b1: chosen v1; split of v1
        50ms  d -> west        Vote b1 v2, receipt "6"  [lost]
        50ms  d -> b           Accepted b1 v2
        50ms  b -> a, c, d     Chosen v2
        50ms  b -> west        Answer: "6"  [lost]
        "#,
    );
    world.assert_stored("k", r#"a, b, c, d: chosen v2="6""#);

    // West cannot tell this from a dead delegate, so in time it runs Phase 1 itself. The promises
    // show v2, whose header has the receipt for this very batch. That is the reply, and there is no
    // Phase 2.
    world.heal();
    assert_eq!(world.await_reply("west"), "6");
    world.assert_transcript(
        r#"
        401ms  west -> a, b, c, d  Prepare b2
        411ms  a -> west           Promise b2: chosen v2; split of v2
        421ms  b -> west           Promise b2: chosen v2; split of v2
        431ms  c -> west           Promise b2: chosen v2; split of v2
        441ms  west -> client      "6"
        "#,
    );

    world.run_until(600);
    world.assert_stored("k", r#"a, b, c, d: chosen v2="6""#);
}
