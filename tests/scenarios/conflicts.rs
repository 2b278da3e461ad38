//! Rival writes: section 3.5 of the paper. A front-end that loses does not try a higher ballot, but hands its
//! write to the key's leader, which here is `b`.

use crate::harness::world::World;

/// East starts to increment the key, and west does so 25 ms later.
fn race() -> World {
    let mut world = World::after(&["SET k 0"]);
    world.command("east", "INCR k");
    world.run_until(25);
    world.command("west", "INCR k");
    world
}

#[test]
fn the_loser_of_a_conflict_has_the_keys_leader_write_for_it() {
    // Both writers get through Phase 1, and each proposes a second version. West's ballot is the
    // later one, and reaches three sites before east's proposal does.
    let mut world = race();
    world.run_until(45);
    world.assert_transcript(
        r#"
         0ms  client -> east      INCR k
         0ms  east -> a, b, c, d  Prepare b1
        10ms  d -> east           Promise b1: chosen v1; split of v1
        20ms  c -> east           Promise b1: chosen v1; split of v1
        25ms  client -> west      INCR k
        25ms  west -> a, c, d     Prepare b2, promises to b
        25ms  west -> b           Delegate b2: INCR k
        35ms  b -> east           Promise b1: chosen v1; split of v1
        35ms  a -> b              Promise b2: chosen v1; split of v1
        40ms  east -> a, b, c, d  Propose b1 v2="1"
        45ms  a -> east           Refused b1: outbid by b2
        45ms  b -> a, c, d        Propose b2 v2'="1"
        45ms  b -> west           Vote b2 v2', receipt "1"
        "#,
    );

    // So only `d` accepts east's proposal, and west's is chosen.
    assert_eq!(world.await_reply("west"), "1");
    world.assert_transcript(
        r#"
        50ms  d -> east           Accepted b1 v2
        55ms  c -> b              Promise b2: chosen v1; split of v1
        55ms  a -> west           Vote b2 v2', receipt "1"
        55ms  a -> b              Accepted b2 v2'
        60ms  c -> east           Refused b1: outbid by b2
        60ms  c -> west           Vote b2 v2', receipt "1"
        60ms  c -> b              Accepted b2 v2'
        75ms  d -> b              Promise b2: chosen v1, accepted v2; split of v1 and v2
        75ms  b -> east           Refused b1: outbid by b2
        75ms  d -> west           Vote b2 v2', receipt "1"
        75ms  d -> b              Accepted b2 v2'
        75ms  b -> a, c, d        Chosen v2'
        75ms  b -> west           Answer: "1"
        85ms  a -> east           Refused b1: outbid by b2
        90ms  east -> b           Forward: INCR k
        90ms  west -> client      "1"
        90ms  west -> a, b, c, d  Chosen v2'
        "#,
    );

    // After a second refusal east cannot have three votes. The leader runs both phases for it,
    // finds no receipt of east's in v2', and so runs the increment again on top of that.
    assert_eq!(world.await_reply("east"), "2");
    world.assert_transcript(
        r#"
        125ms  b -> a, c, d        Prepare b3
        135ms  a -> b              Promise b3: chosen v2'; split of v2'
        140ms  c -> b              Promise b3: chosen v2'; split of v2'
        145ms  b -> a, c, d        Propose b3 v3="2"
        145ms  b -> east           Vote b3 v3, receipt "2"
        155ms  d -> b              Promise b3: chosen v2'; split of v2'
        155ms  a -> east           Vote b3 v3, receipt "2"
        155ms  a -> b              Accepted b3 v3
        160ms  c -> east           Vote b3 v3, receipt "2"
        160ms  c -> b              Accepted b3 v3
        175ms  d -> east           Vote b3 v3, receipt "2"
        175ms  d -> b              Accepted b3 v3
        175ms  b -> a, c, d        Chosen v3
        175ms  b -> east           Answer: "2"
        185ms  east -> client      "2"
        185ms  east -> a, b, c, d  Chosen v3
        "#,
    );

    world.run_until(400);
    world.assert_stored("k", r#"a, b, c, d: chosen v3="2""#);
}

#[test]
fn a_leader_outranks_even_a_front_end_whose_ballot_is_newer() {
    let mut world = race();
    assert_eq!(world.await_reply("west"), "1");
    assert_eq!(world.await_reply("east"), "2");
    world.run_until(300);
    world.skip_transcript();

    // The leader has dated its ballot, b2, ahead of its clock. West's is newer, and loses all the
    // same.
    world.command("west", "INCR k");
    world.run_until(339);
    world.assert_transcript(
        "
        300ms  client -> west   INCR k
        300ms  west -> a, c, d  Prepare b1, promises to b
        300ms  west -> b        Delegate b1: INCR k
        310ms  a -> b           Refused b1: outbid by b2
        320ms  b -> west        Answer: Lost
        330ms  c -> b           Refused b1: outbid by b2
        ",
    );

    // So west goes to the leader too, whose promises still stand. It needs only Phase 2.
    assert_eq!(world.await_reply("west"), "3");
    world.assert_transcript(
        r#"
        340ms  west -> b           Forward: INCR k
        350ms  d -> b              Refused b1: outbid by b2
        360ms  b -> a, c, d        Propose b2 v4="3"
        360ms  b -> west           Vote b2 v4, receipt "3"
        370ms  a -> west           Vote b2 v4, receipt "3"
        370ms  a -> b              Accepted b2 v4
        375ms  c -> west           Vote b2 v4, receipt "3"
        375ms  c -> b              Accepted b2 v4
        390ms  d -> west           Vote b2 v4, receipt "3"
        390ms  d -> b              Accepted b2 v4
        390ms  b -> a, c, d        Chosen v4
        390ms  b -> west           Answer: "3"
        405ms  west -> client      "3"
        405ms  west -> a, b, c, d  Chosen v4
        "#,
    );

    world.run_until(600);
    world.assert_stored("k", r#"a, b, c, d: chosen v4="3""#);
}
