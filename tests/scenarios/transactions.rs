//! Transactions, told in the one-key steps of which they are made. `east -> ann  Place` is a whole
//! read or write of the key `ann`, as the other stories show them, and `ann -> east` is its reply.
//!
//! Besides the clients' keys there are two kinds. A *record* lists the keys of a coordinator's
//! latest round, and says how many rounds have committed. *Receipts* keep a leader from running a
//! program twice. `leader` is site `b`, in its role as the coordinator of programs that meet a
//! rival.

use crate::harness::world::World;

fn three_accounts() -> World {
    World::after(&["SET ann 10", "SET bob 10", "SET cat 10"]).showing_only_steps()
}

#[test]
fn a_transaction_commits_when_its_record_and_all_its_intents_are_chosen() {
    let mut world = three_accounts();

    // East reads the keys and runs the program on its copies. Then it writes the record and an
    // intent on each key, all at once. When these are chosen the transfer has committed.
    world.command("east", "TRANSFER 3 ann bob");
    assert_eq!(world.await_reply("east"), "OK");
    world.assert_transcript(
        r#"
          0ms  client -> east             TRANSFER 3 ann bob
          0ms  east -> ann, bob, record1  Look
         40ms  record1 -> east            Seen nothing
         40ms  ann, bob -> east           Seen "10"
         40ms  east -> record1            Advance
         40ms  east -> ann, bob           Place
        150ms  ann, bob, record1 -> east  Done
        150ms  east -> client             "OK"
        "#,
    );

    // An intent holds both outcomes, and nothing says yet which of them counts.
    world.run_until(300);
    world.assert_stored("ann", r#"a, b, c, d: chosen v2=intent("10" to "7")"#);
    world.assert_stored("bob", r#"a, b, c, d: chosen v2=intent("10" to "13")"#);

    // When no further transaction comes, east writes the outcome into the record, replaces the
    // intents by their new values, and deletes the record.
    world.run_until(900);
    world.assert_transcript(
        "
        395ms  east -> record1   Close
        465ms  record1 -> east   Closed, 1 committed
        465ms  east -> ann, bob  Resolve
        575ms  ann, bob -> east  Done
        575ms  east -> record1   Collect
        645ms  record1 -> east   Done
        ",
    );
    world.assert_stored("ann", r#"a, b, c, d: chosen v3="7""#);
    world.assert_stored("bob", r#"a, b, c, d: chosen v3="13""#);
}

#[test]
fn an_abandoned_transaction_is_committed_if_all_its_intents_are_there() {
    let mut world = three_accounts();

    // East tells its client that the transfer is done, and dies before it has closed the record.
    world.command("east", "TRANSFER 3 ann bob");
    assert_eq!(world.await_reply("east"), "OK");
    world.stop("east");
    world.run_until(200);
    world.skip_transcript();

    // West meets one of the intents, and hands its program to a leader, which meets it too.
    world.command("west", "TRANSFER 1 ann cat");
    world.run_until(280);
    world.assert_transcript(
        r#"
        200ms  client -> west                          TRANSFER 1 ann cat
        200ms  west -> ann, cat, record2               Look
        240ms  record2 -> west                         Seen nothing
        240ms  cat -> west                             Seen "10"
        240ms  ann -> west                             Seen intent("10" to "7")
        240ms  west -> leader                          Run TRANSFER 1 ann cat
        260ms  leader -> ann, cat, receipts1, record3  Look
        280ms  cat -> leader                           Seen "10"
        280ms  ann -> leader                           Seen intent("10" to "7")
        280ms  leader -> record1                       Look
        280ms  receipts1, record3 -> leader            Seen nothing
        "#,
    );

    // East's record lists two keys, and the leader finds the intent on both. (It asks for headers
    // first, and for the whole only of what proves to be an intent.) So the round has committed,
    // and the leader closes the record to say so.
    world.run_until(369);
    world.assert_transcript(
        r#"
        300ms  record1 -> leader   Seen record(open, 0 committed, lists ann and bob)
        300ms  leader -> ann, bob  Look
        320ms  ann, bob -> leader  Seen the header of an intent
        320ms  leader -> ann, bob  Look
        340ms  bob -> leader       Seen intent("10" to "13")
        340ms  ann -> leader       Seen intent("10" to "7")
        340ms  leader -> record1   Close
        "#,
    );

    // West's transfer runs on the outcome of east's, and its intent on `ann` replaces east's.
    assert_eq!(world.await_reply("west"), "OK");
    world.assert_transcript(
        r#"
        370ms  record1 -> leader                       Closed, 1 committed
        370ms  leader -> record3                       Advance
        370ms  leader -> ann, cat, receipts1           Place
        400ms  ann, cat, receipts1, record3 -> leader  Done
        400ms  leader -> west                          Done "OK"
        420ms  west -> client                          "OK"
        "#,
    );

    // Later the leader clears away what is left of east's: the intent on `bob`, and the record.
    world.run_until(900);
    world.assert_transcript(
        r#"
        690ms  leader -> ann, bob  Look
        710ms  ann, bob -> leader  Seen the header of an intent
        710ms  leader -> ann, bob  Look
        730ms  bob -> leader       Seen intent("10" to "13")
        730ms  leader -> bob       Resolve
        730ms  ann -> leader       Seen intent("7" to "6")
        780ms  bob -> leader       Done
        780ms  leader -> record1   Collect
        810ms  record1 -> leader   Done
        "#,
    );

    // Both transfers have taken effect.
    world.run_until(1500);
    world.assert_stored("ann", r#"a, b, c, d: chosen v4="6""#);
    world.assert_stored("bob", r#"a, b, c, d: chosen v3="13""#);
    world.assert_stored("cat", r#"a, b, c, d: chosen v3="11""#);
}

#[test]
fn an_abandoned_transaction_is_rolled_back_and_fenced_if_an_intent_is_missing() {
    let mut world = three_accounts();

    // East's record and its intent on `ann` are chosen, but its write to `bob` is stuck in the
    // network. To everyone else that is the same as if east had died.
    world.command("east", "TRANSFER 3 ann bob");
    world.run_until(39);
    world.hold(|it| it.from == "east" && it.key == "bob");
    world.run_until(200);
    world.assert_transcript(
        r#"
          0ms  client -> east             TRANSFER 3 ann bob
          0ms  east -> ann, bob, record1  Look
         40ms  record1 -> east            Seen nothing
         40ms  ann, bob -> east           Seen "10"
         40ms  east -> record1            Advance
         40ms  east -> ann, bob           Place
        150ms  ann, record1 -> east       Done
        "#,
    );

    // As in the story before, west meets the intent on `ann` and turns to the leader.
    world.command("west", "TRANSFER 1 ann cat");
    world.run_until(299);
    world.skip_transcript();

    // `bob` has no intent, but one could still arrive and complete the round. So the leader probes
    // it, which is a write: it finds the intent, or else leaves a fence that refuses it for good.
    world.run_until(399);
    world.assert_transcript(
        r#"
        300ms  record1 -> leader   Seen record(open, 0 committed, lists ann and bob)
        300ms  leader -> ann, bob  Look
        320ms  bob -> leader       Seen the header of a value
        320ms  leader -> bob       Probe
        320ms  ann -> leader       Seen the header of an intent
        320ms  leader -> ann       Look
        340ms  ann -> leader       Seen intent("10" to "7")
        370ms  bob -> leader       Refused
        370ms  leader -> record1   Close
        "#,
    );

    // The record is closed with nothing committed, so west's transfer starts from 10 on `ann`.
    assert_eq!(world.await_reply("west"), "OK");
    world.assert_transcript(
        r#"
        400ms  record1 -> leader                       Closed, 0 committed
        400ms  leader -> record3                       Advance
        400ms  leader -> ann, cat, receipts1           Place
        430ms  ann, cat, receipts1, record3 -> leader  Done
        430ms  leader -> west                          Done "OK"
        450ms  west -> client                          "OK"
        "#,
    );
    world.run_until(500);
    world.assert_stored("ann", r#"a, b, c, d: chosen v3=intent("10" to "9")"#);
    world.assert_stored("bob", r#"a, b, c, d: chosen v2="10" with a fence"#);

    // East's write gets through at last. `bob` still holds what east read, but the fence refuses
    // the intent. East now knows that its round has not committed, so it may try the program again.
    world.heal();
    world.run_until(610);
    world.assert_transcript(
        "
        595ms  bob -> east      Refused
        595ms  east -> record1  Close
        595ms  east -> leader   Run TRANSFER 3 ann bob
        ",
    );

    // Each transfer takes effect once.
    assert_eq!(world.await_reply("east"), "OK");
    world.run_until(2500);
    world.assert_stored("ann", r#"a, b, c, d: chosen v5="6""#);
    world.assert_stored("bob", r#"a, b, c, d: chosen v6="13" with a fence"#);
    world.assert_stored("cat", r#"a, b, c, d: chosen v3="11""#);
}
