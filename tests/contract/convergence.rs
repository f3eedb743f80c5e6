//! Random commands on two workers, with pushes dropped, repeated and delayed on their way. Every
//! live list must end equal to a fresh read. `SEED=n` tries another course.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anabranch::client::{Client, LiveWorklist};
use fastrand::Rng;
use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const AGENTS: [&str; 4] = ["clerk-1", "clerk-2", "manager-1", "floater"];

/// What happens to pushes between the server and the clients.
struct Weather {
    rng: Rng,
    /// Of a hundred pushes, how many are dropped, repeated and delayed.
    odds: [u8; 3],
    counts: [usize; 3],
    held: Vec<Vec<u8>>,
}

impl Weather {
    /// What the client gets in place of a push.
    fn pass(&mut self, push: Vec<u8>) -> Vec<u8> {
        let mut sent: Vec<_> = self
            .held
            .extract_if(.., |_| self.rng.u8(..8) == 0)
            .flatten()
            .collect();
        let fate = (0..3).find(|fate| self.rng.u8(..100) < self.odds[*fate]);
        if let Some(fate) = fate {
            self.counts[fate] += 1;
        }
        if matches!(fate, None | Some(1)) {
            sent.extend(&push);
        }
        if matches!(fate, Some(1 | 2)) {
            self.held.push(push);
        }
        sent
    }
}

/// A client whose one connection to the test's NATS server runs through this weather.
async fn behind(engine: &Engine, seed: u64, odds: [u8; 3]) -> (Client, Arc<Mutex<Weather>>) {
    let weather = Arc::new(Mutex::new(Weather {
        rng: Rng::with_seed(seed),
        odds,
        counts: [0; 3],
        held: Vec::new(),
    }));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string();
    let server: async_nats::ServerAddr = engine.nats_url.parse().unwrap();
    let server = TcpStream::connect((server.host(), server.port()))
        .await
        .unwrap();
    let (pushes, own) = (
        format!("MSG {}", engine.subject("worklist.")),
        weather.clone(),
    );
    tokio::spawn(async move {
        let client = listener.accept().await?.0;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((mut from_client, mut to_client), (from_server, mut to_server)) =
            (client.into_split(), server.into_split());
        tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
        let (mut from_server, mut line) = (BufReader::new(from_server), String::new());
        while from_server.read_line(&mut line).await? > 0 {
            let mut frame = line.clone().into_bytes();
            if line.starts_with("MSG ") || line.starts_with("HMSG ") {
                let size: usize = line.split_whitespace().last().unwrap().parse().unwrap();
                frame.resize(line.len() + size + 2, 0);
                from_server.read_exact(&mut frame[line.len()..]).await?;
            }
            if line.starts_with(&pushes) {
                frame = own.lock().unwrap().pass(frame);
            }
            to_client.write_all(&frame).await?;
            line.clear();
        }
        std::io::Result::Ok(())
    });
    let client = Client::connect(&url).await.unwrap();
    (client.with_namespace(&engine.namespace).unwrap(), weather)
}

/// One command by a random agent. Many are refused, which is as good as any other outcome.
async fn act(engine: &Engine, mut rng: Rng) -> bool {
    let [name, other] = [(); 2].map(|()| rng.choice(AGENTS).unwrap());
    let agent = engine.by(name);
    let mut items = agent.items(json!({})).await;
    items.retain(|item| item["node"] != "beacon");
    let Some(item) = rng.choice(items).filter(|_| rng.u8(..12) > 0) else {
        return agent
            .attempt("instance.start", json!({ "template": "p" }))
            .await
            .is_ok();
    };
    let (id, rule) = (text(&item["instance"]), json!({ "agent": other }));
    let task = activity(id, text(&item["node"]));
    let (caller, op, arguments) = match rng.u8(..40) {
        0..6 => (agent, "activity.claim", task),
        6..9 => (agent, "activity.release", task),
        9..17 => match agent.attempt("activity.start", task).await {
            Ok(context) => (agent, "activity.complete", session(&context)),
            Err(_) => return false,
        },
        17..20 => (agent, "activity.delegate", task.with(json!({ "to": rule }))),
        20..22 => (agent, "activity.delegate_back", task),
        22..24 => (
            agent,
            "activity.enquire",
            task.with(json!({ "to": rule, "question": "?" })),
        ),
        24..28 => (agent, "activity.reply", task),
        28..33 => {
            let settings = json!({ "priority": rng.bool().then(|| rng.i64(0..6)) });
            (
                agent,
                "worklist.set_item",
                json!({ "item": item["item"], "settings": settings }),
            )
        }
        33..35 => {
            let absence = json!({ "from": in_millis(rng.i64(0..100)), "until": in_millis(rng.i64(200..900)), "substitute": rule });
            (agent, "worklist.set_absence", absence)
        }
        35 => (agent, "worklist.set_present", json!({})),
        36 => {
            let roles = [rng.choice(["clerk", "manager", "idle"]).unwrap()];
            (
                engine.by("system"),
                "org.put",
                json!({ "agents": [{ "id": "floater", "roles": roles }] }),
            )
        }
        37 => (
            engine.by("system"),
            "instance.abort",
            json!({ "instance": id }),
        ),
        _ => {
            let _ = engine
                .attempt("instance.suspend", json!({ "instance": id }))
                .await;
            (
                engine.by("system"),
                "instance.resume",
                json!({ "instance": id }),
            )
        }
    };
    caller.attempt(op, arguments).await.is_ok()
}

async fn assert_equal(engine: &Engine, lists: &[(&str, Value, LiveWorklist)], when: &str) {
    for (agent, filter, list) in lists {
        eventually(async || {
            let fresh = json!(
                engine
                    .by(agent)
                    .items(json!({ "filter": filter, "limit": 40 }))
                    .await
            );
            let held = json!(list.items().unwrap());
            (held == fresh)
                .then_some(())
                .ok_or_else(|| format!("{when}: {agent} with {filter} holds {held}, not {fresh}"))
        })
        .await;
    }
}

#[tokio::test]
async fn every_list_ends_equal_to_a_fresh_read() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let late = json!([{ "after": "PT0.3S", "priority": 4 }, { "after": "PT1S", "assign": { "role": "manager" } }]);
    let sides = [
        vec![
            task("a"),
            task("b").with(json!({ "assign": four_eyes("a"), "priority": 3 })),
        ],
        vec![task("c").with(json!({ "escalate": late }))],
    ];
    let mut engine = Engine::with(template(&[], [block("all", "parallel", sides)])).await;
    engine
        .call("org.put", json!({ "agents": [{ "id": "floater" }] }))
        .await;
    let everyone = json!({ "any": AGENTS.map(|id| json!({ "agent": id })) });
    let beacon = task("beacon").with(json!({ "assign": everyone, "priority": 9 }));
    engine
        .deploy(json!({ "name": "beacon", "flow": [beacon] }))
        .await;

    let (odds, mut rng, mut lists, mut done) = ([20, 20, 25], Rng::with_seed(seed), Vec::new(), 0);
    let (client, weather) = behind(&engine, seed, odds).await;
    let filters = [
        Value::Null,
        json!({ "path": "state", "op": "eq", "value": "activated" }),
        json!({ "path": "priority", "op": "ge", "value": 3 }),
    ];
    for round in 0..12 {
        // Lists join while others are under way. None polls, so only the pushes can mend it.
        let (agent, filter) = (AGENTS[round % 4], &filters[round % 3]);
        let list = client
            .with_agent(agent)
            .unwrap()
            .worklist_with()
            .filter(filter.clone());
        let list = list
            .min_priority(if round % 5 == 2 { 4 } else { 0 })
            .check_every(100 * PATIENCE);
        weather.lock().unwrap().odds = odds;
        let commands = async {
            for _ in 0..8 {
                let outcomes = join_all([(); 4].map(|()| act(&engine, rng.fork()))).await;
                done += outcomes.into_iter().filter(|is_done| *is_done).count();
            }
        };
        lists.push((
            agent,
            filter.clone(),
            tokio::join!(list.live(), commands).0.unwrap(),
        ));
        if round == 6 {
            engine.stop_workers(Signal::SIGTERM).await;
            engine.add_workers(2).await;
        }

        // A task for everyone comes and goes in fair weather, so that no last push is lost.
        weather.lock().unwrap().odds = [0; 3];
        let when = format!("seed {seed}, round {round}");
        let beacons = async {
            loop {
                let started = engine
                    .call("instance.start", json!({ "template": "beacon" }))
                    .await;
                engine.control("abort", text(&started["instance"])).await;
                // An escalation may yet come that is below a list's `min_priority`.
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        };
        tokio::select! {
            () = assert_equal(&engine, &lists, &when) => {}
            () = beacons => {}
        }
    }
    let counts = weather.lock().unwrap().counts;
    assert!(
        done > 150 && counts.iter().all(|count| *count > 20),
        "{done} commands, {counts:?}"
    );
}

#[tokio::test]
async fn a_list_that_hears_no_push_at_all_still_catches_up() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (client, weather) = behind(&engine, 0, [100, 0, 0]).await;
    let list = client.with_agent("clerk-1").unwrap().worklist_with();
    let list = list
        .check_every(Duration::from_secs(1))
        .live()
        .await
        .unwrap();
    engine.launch(json!({})).await;
    until(1, async || list.items().unwrap().len()).await;
    until(true, async || weather.lock().unwrap().counts[0] > 0).await;
}
