//! What becomes of a proposal whose proposer has died: section 3.4 of the paper. The next proposer
//! must either rule out that it was chosen, or decode it and propose it again, which is a
//! write-back.

use crate::harness::world::World;

/// The first case of figure 5, met by a write.
#[test]
fn a_write_waits_for_phase_1b_and_writes_back_a_version_that_was_chosen() {
    let mut world = World::after(&["SET k 1"]);

    // Three sites have accepted v2, so it is chosen. But east has died, and nobody knows.
    world.abandon_write("SET k 10", &["a", "c", "d"]);
    world.assert_stored(
        "k",
        r#"
        a, c, d: chosen v1="1", accepted v2="10"
        b: chosen v1="1"
        "#,
    );

    // The delegate's Phase 1a quorum is `a` and itself. That shows v2, but has only one split of
    // it. So `b` cannot go on at 220 ms as it usually would, and asks for another split.
    world.command("west", "INCR k");
    world.run_until(244);
    world.assert_transcript(
        "
        200ms  client -> west   INCR k
        200ms  west -> a, c, d  Prepare b1, promises to b
        200ms  west -> b        Delegate b1: INCR k
        210ms  a -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        220ms  b -> c           Fetch v2
        230ms  c -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        235ms  c -> b           Split of v2
        ",
    );

    // The promise of `c` makes a Phase 1b quorum, and brings that split. `b` proposes east's value
    // again under its own ballot. These votes hold no receipt for west, which goes on waiting.
    world.run_until(274);
    world.assert_transcript(
        r#"
        245ms  b -> a, c, d  Propose b1 v2="10"
        245ms  b -> west     Vote b1 v2, no receipt
        250ms  d -> b        Promise b1: chosen v1, accepted v2; split of v1 and v2
        255ms  a -> west     Vote b1 v2, no receipt
        255ms  a -> b        Accepted b1 v2
        260ms  c -> west     Vote b1 v2, no receipt
        260ms  c -> b        Accepted b1 v2
        "#,
    );

    // Once v2 is known to be chosen, the increment runs on top of it. The same promises serve for
    // v3.
    assert_eq!(world.await_reply("west"), "11");
    world.assert_transcript(
        r#"
        275ms  d -> west           Vote b1 v2, no receipt
        275ms  d -> b              Accepted b1 v2
        275ms  b -> a, c, d        Chosen v2
        275ms  b -> a, c, d        Propose b1 v3="11"
        275ms  b -> west           Vote b1 v3, receipt "11"
        285ms  a -> west           Vote b1 v3, receipt "11"
        285ms  a -> b              Accepted b1 v3
        290ms  c -> west           Vote b1 v3, receipt "11"
        290ms  c -> b              Accepted b1 v3
        305ms  d -> west           Vote b1 v3, receipt "11"
        305ms  d -> b              Accepted b1 v3
        305ms  b -> a, c, d        Chosen v3
        305ms  b -> west           Answer: "11"
        320ms  west -> client      "11"
        320ms  west -> a, b, c, d  Chosen v3
        "#,
    );

    world.run_until(500);
    world.assert_stored("k", r#"a, b, c, d: chosen v3="11""#);
}

/// The second case of figure 5, met by a write.
#[test]
fn a_write_waits_for_phase_1b_and_replaces_a_version_that_cannot_have_been_chosen() {
    let mut world = World::after(&["SET k 1"]);

    // This time east dies when only two sites have accepted v2.
    world.abandon_write("SET k 10", &["a", "d"]);
    world.assert_stored(
        "k",
        r#"
        a, d: chosen v1="1", accepted v2="10"
        b, c: chosen v1="1"
        "#,
    );

    // To the delegate, Phase 1a looks just the same: v2 may be chosen, and cannot be decoded.
    world.command("west", "INCR k");
    world.run_until(244);
    world.assert_transcript(
        "
        200ms  client -> west   INCR k
        200ms  west -> a, c, d  Prepare b1, promises to b
        200ms  west -> b        Delegate b1: INCR k
        210ms  a -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        220ms  b -> c           Fetch v2
        230ms  c -> b           Promise b1: chosen v1; split of v1
        235ms  c -> b           No split of v2
        ",
    );

    // The promise of `c` settles it. Neither `b` nor `c` has accepted v2, and now neither will, so
    // it can never have three votes. The increment runs on v1, and takes the place of east's write.
    assert_eq!(world.await_reply("west"), "2");
    world.assert_transcript(
        r#"
        245ms  b -> a, c, d        Propose b1 v2'="2"
        245ms  b -> west           Vote b1 v2', receipt "2"
        250ms  d -> b              Promise b1: chosen v1, accepted v2; split of v1 and v2
        255ms  a -> west           Vote b1 v2', receipt "2"
        255ms  a -> b              Accepted b1 v2'
        260ms  c -> west           Vote b1 v2', receipt "2"
        260ms  c -> b              Accepted b1 v2'
        275ms  d -> west           Vote b1 v2', receipt "2"
        275ms  d -> b              Accepted b1 v2'
        275ms  b -> a, c, d        Chosen v2'
        275ms  b -> west           Answer: "2"
        290ms  west -> client      "2"
        290ms  west -> a, b, c, d  Chosen v2'
        "#,
    );

    world.run_until(500);
    world.assert_stored("k", r#"a, b, c, d: chosen v2'="2""#);
}

#[test]
fn a_half_accepted_version_takes_effect_if_the_next_writer_can_decode_it() {
    let mut world = World::after(&["SET k 1"]);

    // Again two sites have accepted v2, but they are the delegate's Phase 1a quorum.
    world.abandon_write("SET k 10", &["a", "b"]);
    world.assert_stored(
        "k",
        r#"
        a, b: chosen v1="1", accepted v2="10"
        c, d: chosen v1="1"
        "#,
    );

    // With two splits at hand, `b` writes v2 back at once. It need not find out whether v2 was
    // chosen: east's client has had no reply, so its write may take effect or not.
    world.command("west", "INCR k");
    world.run_until(220);
    world.assert_transcript(
        r#"
        200ms  client -> west   INCR k
        200ms  west -> a, c, d  Prepare b1, promises to b
        200ms  west -> b        Delegate b1: INCR k
        210ms  a -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        220ms  b -> a, c, d     Propose b1 v2="10"
        220ms  b -> west        Vote b1 v2, no receipt
        "#,
    );

    // The increment follows as v3.
    assert_eq!(world.await_reply("west"), "11");
    world.run_until(500);
    world.assert_stored("k", r#"a, b, c, d: chosen v3="11""#);
}

#[test]
fn a_read_that_cannot_rule_out_an_accepted_version_has_it_written_back() {
    let mut world = World::after(&["SET k old"]);
    world.abandon_write("SET k new", &["a", "b", "c"]);
    world.assert_stored(
        "k",
        r#"
        a, b, c: chosen v1="old", accepted v2="new"
        d: chosen v1="old"
        "#,
    );

    // West can neither return v1, which may be outdated, nor v2, which no site knows to be chosen.
    // It asks the far sites, and then the near ones again, since a live writer would be done by
    // then.
    world.command("west", "GET k");
    world.run_until(379);
    world.assert_transcript(
        "
        200ms  client -> west  GET k
        200ms  west -> a, b    Read
        210ms  a -> west       Report: chosen v1, accepted v2; split of v1 and v2
        220ms  b -> west       Report: chosen v1, accepted v2; split of v1 and v2
        240ms  west -> c, d    Read
        270ms  c -> west       Report: chosen v1, accepted v2; split of v1 and v2
        290ms  d -> west       Report: chosen v1; split of v1
        340ms  west -> a, b    Read
        350ms  a -> west       Report: chosen v1, accepted v2; split of v1 and v2
        360ms  b -> west       Report: chosen v1, accepted v2; split of v1 and v2
        ",
    );

    // The read goes the way of a write. The delegate writes v2 back and runs the `GET` on it.
    assert_eq!(world.await_reply("west"), "new");
    world.assert_transcript(
        r#"
        380ms  west -> a, c, d  Prepare b1, promises to b
        380ms  west -> b        Delegate b1: GET k
        390ms  a -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        400ms  b -> a, c, d     Propose b1 v2="new"
        410ms  c -> b           Promise b1: chosen v1, accepted v2; split of v1 and v2
        410ms  a -> b           Accepted b1 v2
        415ms  c -> b           Accepted b1 v2
        430ms  d -> b           Promise b1: chosen v1; split of v1
        430ms  d -> b           Accepted b1 v2
        430ms  b -> a, c, d     Chosen v2
        430ms  b -> west        Answer: "new"
        450ms  west -> client   "new"
        "#,
    );

    // The read has made no version of its own, and every later read will see v2.
    world.run_until(600);
    world.assert_stored("k", r#"a, b, c, d: chosen v2="new""#);
}
