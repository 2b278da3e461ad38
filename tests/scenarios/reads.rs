//! Reads: section 3.4 of the paper. As in its figure 5, the reader is nearest to `a` and `b`, and
//! the writer to `c` and `d`.

use crate::harness::world::World;

#[test]
fn a_read_takes_one_round_trip_to_a_phase_1a_quorum() {
    let mut world = World::after(&["SET k old"]);

    // West asks only its two nearest sites. Every Phase 2 quorum includes one of them, and neither
    // has seen anything after v1, so v1 is current. Their two splits give the value back.
    world.command("west", "GET k");
    assert_eq!(world.await_reply("west"), "old");
    world.assert_transcript(
        r#"
         0ms  client -> west  GET k
         0ms  west -> a, b    Read
        10ms  a -> west       Report: chosen v1; split of v1
        20ms  b -> west       Report: chosen v1; split of v1
        40ms  west -> client  "old"
        "#,
    );

    // The read has written nothing.
    world.assert_stored("k", r#"a, b, c, d: chosen v1="old""#);
}

/// The first case of figure 5.
#[test]
fn a_read_that_finds_one_split_of_a_chosen_version_fetches_another() {
    let mut world = World::after(&["SET k old"]);

    // East's write succeeds with a bare Phase 2 quorum. `b` hears nothing of it.
    world.lose(|it| it.from == "east" && it.to == "b");
    world.command("east", "SET k new");
    assert_eq!(world.await_reply("east"), "OK");
    world.run_until(200);
    world.skip_transcript();
    world.assert_stored(
        "k",
        r#"
        a, c, d: chosen v2="new"
        b: chosen v1="old"
        "#,
    );

    // One site in common with that quorum is enough to learn that v2 exists, but not to decode it.
    world.command("west", "GET k");
    world.run_until(239);
    world.assert_transcript(
        "
        200ms  client -> west  GET k
        200ms  west -> a, b    Read
        210ms  a -> west       Report: chosen v2; split of v2
        220ms  b -> west       Report: chosen v1; split of v1
        ",
    );

    // So west turns to `c`, which makes a Phase 1b quorum. That shares two sites with the write.
    assert_eq!(world.await_reply("west"), "new");
    world.assert_transcript(
        r#"
        240ms  west -> c       Fetch v2
        270ms  c -> west       Split of v2
        300ms  west -> client  "new"
        "#,
    );
}

/// The second case of figure 5.
#[test]
fn a_read_returns_the_old_version_if_the_new_one_cannot_have_been_chosen() {
    let mut world = World::after(&["SET k old"]);

    // East dies when two sites have accepted its write. They keep their splits of v1 too.
    world.abandon_write("SET k new", &["a", "d"]);
    world.assert_stored(
        "k",
        r#"
        a, d: chosen v1="old", accepted v2="new"
        b, c: chosen v1="old"
        "#,
    );

    // For all that west can tell from `a` and `b`, v2 may have been chosen by `a`, `c` and `d`.
    world.command("west", "GET k");
    world.run_until(239);
    world.assert_transcript(
        "
        200ms  client -> west  GET k
        200ms  west -> a, b    Read
        210ms  a -> west       Report: chosen v1, accepted v2; split of v1 and v2
        220ms  b -> west       Report: chosen v1; split of v1
        ",
    );

    // It asks the rest. With neither `b` nor `c`, v2 cannot have had three votes, so west returns
    // v1 as soon as the report of `c` arrives.
    assert_eq!(world.await_reply("west"), "old");
    world.assert_transcript(
        r#"
        240ms  west -> c, d    Read
        270ms  c -> west       Report: chosen v1; split of v1
        290ms  d -> west       Report: chosen v1, accepted v2; split of v1 and v2
        300ms  west -> client  "old"
        "#,
    );
}
