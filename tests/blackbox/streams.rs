//! Streams across regions.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use redis::{Connection, Value};

use crate::support::*;

type Messages = Vec<(String, Vec<String>)>;

/// Those of the one stream that has any.
fn read(client: &mut Connection, command: &str) -> Messages {
    let streams: Option<Vec<(String, Messages)>> = run(client, Vec::from_iter(command.split(' ')));
    streams.into_iter().flatten().flat_map(|(_, messages)| messages).collect()
}

#[test]
fn a_group_in_three_regions_gets_each_message_once_and_a_lone_reader_gets_all_in_order() {
    const MESSAGES: usize = 600;
    let cluster = start_with_delay(CODED);
    let mut producer = cluster.nodes[4].client();
    run::<()>(&mut producer, ("XGROUP", "CREATE", "jobs", "workers", "$", "MKSTREAM"));
    let work = |worker: usize| {
        let mut client = cluster.nodes[4 + worker % 3].client();
        let command =
            format!("XREADGROUP GROUP workers w{worker} COUNT 7 BLOCK 3000 STREAMS jobs >");
        let mut done = Vec::new();
        loop {
            let ids = Vec::from_iter(read(&mut client, &command).into_iter().map(|it| it.0));
            if ids.is_empty() {
                return done;
            }
            assert_eq!(run::<usize>(&mut client, ("XACK", "jobs", "workers", &ids)), ids.len());
            done.extend(ids);
        }
    };
    let follow = || {
        let mut client = cluster.nodes[6].client();
        let mut ids = vec!["0".to_owned()];
        while ids.len() <= MESSAGES {
            let command = format!("XREAD BLOCK 0 STREAMS idle jobs $ {}", ids[ids.len() - 1]);
            ids.extend(read(&mut client, &command).into_iter().map(|it| it.0));
        }
        ids.split_off(1)
    };
    std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..12).map(|worker| scope.spawn(move || work(worker))));
        let follower = scope.spawn(follow);
        let mut added = Vec::new();
        for _ in 0..MESSAGES / 50 {
            let mut pipeline = redis::pipe();
            (0..50)
                .for_each(|_| _ = pipeline.cmd("XADD").arg(("jobs", "*", "job", "x".repeat(200))));
            added.extend(pipeline.query::<Vec<String>>(&mut producer).unwrap());
        }
        assert_eq!(follower.join().unwrap(), added);
        let done = Vec::from_iter(workers.into_iter().flat_map(|it| it.join().unwrap()));
        assert_eq!((done.len(), BTreeSet::from_iter(done)), (MESSAGES, BTreeSet::from_iter(added)));
    });
    assert_eq!(run::<Vec<Value>>(&mut producer, ("XPENDING", "jobs", "workers"))[0], Value::Int(0));
}

#[test]
fn a_waiting_reader_writes_nothing_and_learns_of_a_message_or_of_its_groups_end() {
    let cluster = start(CODED);
    let mut other = cluster.nodes[5].client();
    run::<()>(&mut other, ("XADD", "s", "1", "old", "message"));
    run::<()>(&mut other, ("XGROUP", "CREATE", "s", "g", "$"));
    let [mut reader, mut member] = [4, 6].map(|node| cluster.nodes[node].client());
    let group_read = "XREADGROUP GROUP g c BLOCK 0 STREAMS s >";
    std::thread::scope(|scope| {
        let alone = scope.spawn(|| read(&mut reader, "XREAD BLOCK 0 STREAMS s $"));
        let in_group = scope.spawn(|| {
            let messages = read(&mut member, group_read);
            (
                messages,
                redis::Cmd::new().arg(Vec::from_iter(group_read.split(' '))).exec(&mut member),
            )
        });
        eventually("the consumer exists", || {
            run::<Vec<Value>>(&mut other, ("XINFO", "CONSUMERS", "s", "g")).len() == 1
        });
        let mut everything = || run::<Value>(&mut other, ("XINFO", "STREAM", "s", "FULL"));
        let before = everything();
        // Two polls. A write by the consumer would change when it was last seen.
        sleep(Duration::from_millis(4500));
        assert_eq!(everything(), before);

        run::<()>(&mut other, ("XADD", "s", "2", "new", "message"));
        assert_eq!(alone.join().unwrap()[0].0, "2-0");
        eventually("it is delivered", || {
            run::<Vec<Value>>(&mut other, ("XPENDING", "s", "g"))[0] == Value::Int(1)
        });
        run::<()>(&mut other, ("XGROUP", "DESTROY", "s", "g"));
        let (messages, second) = in_group.join().unwrap();
        assert_eq!((&*messages[0].0, second.unwrap_err().code()), ("2-0", Some("NOGROUP")));
    });
}

#[test]
fn a_long_stream_with_its_group_survives_a_backup_and_is_trimmed_in_steps() {
    let cluster = start(CODED);
    let client = &mut cluster.nodes[4].client();
    let fill = "for n = 1, 20000 do redis.call('XADD', KEYS[1], n, 'number', n) end";
    run::<()>(client, ("EVAL", fill, 1, "s"));
    run::<()>(client, ("XGROUP", "CREATE", "s", "g", 0));
    assert_eq!(read(client, "XREADGROUP GROUP g c COUNT 5000 STREAMS s >").len(), 5000);
    let everything =
        |client: &mut _| run::<Value>(client, ("XINFO", "STREAM", "s", "FULL", "COUNT", 0));
    let before = everything(client);
    let file = cluster.path("stream.backup");
    cluster.operate(&["backup", "--out", &file]);
    run::<()>(client, ("DEL", "s"));
    cluster.operate(&["restore", "--in", &file]);
    assert!(everything(&mut cluster.nodes[5].client()) == before);

    let mut trim = || run::<u32>(client, ("XTRIM", "s", "MAXLEN", "~", 950));
    assert_eq!([trim(), trim(), trim()], [10_000, 9000, 0]);
    assert_eq!(run::<u32>(client, ("XGROUP", "DELCONSUMER", "s", "g", "c")), 5000);
}

#[test]
fn a_short_request_cannot_ask_for_endless_work_or_memory() {
    let cluster = start(REPLICATED);
    let sidecar = &cluster.nodes[3];
    let client = &mut sidecar.client();
    let fill = "for n = 1, 1000 do
        redis.call('XADD', KEYS[1], n, 'a', 'b'); redis.call('XGROUP', 'CREATE', KEYS[1], n, 0)
    end";
    run::<()>(client, ("EVAL", fill, 1, "s"));
    let long_name = "c".repeat(500_000);
    assert_eq!(read(client, &format!("XREADGROUP GROUP 1 {long_name} STREAMS s >")).len(), 1000);
    assert_eq!(run::<u32>(client, ("XTRIM", "s", "MAXLEN", 0, "ACKED")), 0);
    assert!(
        error_of(client, ("XDELEX", "s", "ACKED", "IDS", 600, vec![1; 600]))
            .contains("times groups")
    );

    run::<()>(client, ("XADD", "s", 2000, vec![""; 200_000]));
    let claim = ("XCLAIM", "s", 2, "c", 0, vec![2000; 2000], "FORCE");
    assert_eq!(run::<Vec<String>>(client, (&claim, "JUSTID")).len(), 2000);
    assert!(error_of(client, &claim).contains("at most 128 MiB"));

    for encode in ["cmsgpack.pack", "cjson.encode"] {
        let script = format!(
            "local emptied, many = {{}}, {{}}
            for n = 1, 1e6 do emptied[n] = 1 end
            for n = 1, 1e6 do emptied[n] = nil end
            for n = 1, 1e6 do many[n] = emptied end
            return {encode}(many)"
        );
        assert!(error_of(client, ("EVAL", script, 0)).contains("over a second"));
    }
    let peak = |node: &Node| peak_mib(node.process.as_ref().unwrap().id()).unwrap();
    assert!(cluster.nodes.iter().all(|node| peak(node) < 600));
}
