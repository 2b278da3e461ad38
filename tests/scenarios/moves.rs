//! A key goes to a new plan, which keeps whole copies at the sites `x`, `y` and `z`. They are 10,
//! 20 and 30 ms from either front-end, and any two are a quorum. The new group numbers the key's
//! versions afresh.

use crate::harness::world::World;

/// East is about to move the key. West has not heard of the new plan.
fn moving() -> World {
    let mut world = World::after(&["SET k old"]);
    world.begin_change_of_plan();
    world.tell_of_new_plan("east");
    world.relocate("east", "k");
    world
}

#[test]
fn a_key_is_sealed_in_its_old_group_and_seeded_in_its_new_one() {
    // Anyone may move a key, so east first looks whether someone has.
    let mut world = moving();
    world.run_until(39);
    world.assert_transcript(
        "
         0ms  east          (hears of the new plan)
         0ms  east -> x, y  Read
        10ms  x -> east     Report: nothing
        20ms  y -> east     Report: nothing
        ",
    );

    // An ordinary write to the old group puts a seal in place of the value. The seal holds that
    // value, and no command changes the key there again.
    world.run_until(149);
    world.assert_transcript(
        r#"
         40ms  east -> a, b, c, d  Prepare b1
         50ms  d -> east           Promise b1: chosen v1; split of v1
         60ms  c -> east           Promise b1: chosen v1; split of v1
         75ms  b -> east           Promise b1: chosen v1; split of v1
         80ms  east -> a, b, c, d  Propose b1 v2=seal("old")
         85ms  a -> east           Promise b1: chosen v1; split of v1
         90ms  d -> east           Accepted b1 v2
        100ms  c -> east           Accepted b1 v2
        115ms  b -> east           Accepted b1 v2
        125ms  a -> east           Accepted b1 v2
        "#,
    );

    // Only when the seal is chosen does a second write seed the new group with the value.
    world.run_until(300);
    world.assert_transcript(
        r#"
        150ms  east -> a, b, c, d  Chosen v2
        150ms  east -> x, y, z     Prepare b2
        160ms  x -> east           Promise b2: nothing
        170ms  y -> east           Promise b2: nothing
        180ms  z -> east           Promise b2: nothing
        190ms  east -> x, y, z     Propose b2 v1="old"
        200ms  x -> east           Accepted b2 v1
        210ms  y -> east           Accepted b2 v1
        220ms  z -> east           Accepted b2 v1
        230ms  east                (has moved the key)
        230ms  east -> x, y, z     Chosen v1
        "#,
    );
    world.assert_stored(
        "k",
        r#"
        a, b, c, d: chosen v2=seal("old")
        x, y, z: chosen v1="old"
        "#,
    );
}

#[test]
fn a_front_end_with_the_old_plan_is_told_that_the_key_has_moved() {
    let mut world = moving();
    world.run_until(300);
    world.skip_transcript();

    // West writes to the old group. Its delegate finds that v2 is a seal, and proposes nothing.
    // West knows of no other place for the key, so it keeps the command.
    world.command("west", "SET k new");
    world.run_until(400);
    world.assert_transcript(
        "
        300ms  client -> west   SET k new
        300ms  west -> a, c, d  Prepare b1, promises to b
        300ms  west -> b        Delegate b1: SET k new
        310ms  a -> b           Promise b1: chosen v2
        320ms  b -> west        Answer: Moved
        330ms  c -> b           Promise b1: chosen v2
        350ms  d -> b           Promise b1: chosen v2
        ",
    );

    // Once it has the new plan, it makes sure that the key has arrived, and writes there.
    world.tell_of_new_plan("west");
    assert_eq!(world.await_reply("west"), "OK");
    world.assert_transcript(
        r#"
        400ms  west             (hears of the new plan)
        400ms  west -> x, y     Read
        410ms  x -> west        Report: chosen v1
        420ms  y -> west        Report: chosen v1
        440ms  west -> x, y, z  Prepare b2
        450ms  x -> west        Promise b2: chosen v1
        460ms  y -> west        Promise b2: chosen v1
        470ms  z -> west        Promise b2: chosen v1
        480ms  west -> x, y, z  Propose b2 v2="new"
        490ms  x -> west        Accepted b2 v2
        500ms  y -> west        Accepted b2 v2
        510ms  z -> west        Accepted b2 v2
        520ms  west -> client   "OK"
        520ms  west -> x, y, z  Chosen v2
        "#,
    );

    world.run_until(600);
    world.assert_stored(
        "k",
        r#"
        a, b, c, d: chosen v2=seal("old")
        x, y, z: chosen v2="new"
        "#,
    );
}
