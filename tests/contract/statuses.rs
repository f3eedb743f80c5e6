//! Every cell of the manual's tables of status against operation, read from the manual itself.

use futures_util::future::join_all;

use crate::support::*;

/// The column heads, and the rows, of the table whose first head is `corner`.
fn table(corner: &str) -> (Vec<String>, Vec<Vec<String>>) {
    let cells = |line: &str| -> Vec<_> {
        let cells = line.trim_matches('|').split('|');
        cells.map(|cell| cell.trim().replace('`', "")).collect()
    };
    let mut lines = (include_str!("../../docs/control.md").lines())
        .skip_while(|line| !line.starts_with(&format!("| {corner} | `running`")))
        .take_while(|line| line.starts_with('|'));
    let heads = cells(lines.next().unwrap()).split_off(1);
    let rows: Vec<_> = lines.skip(1).map(cells).collect();
    assert!(rows.len() > 4 && rows.iter().all(|row| row.len() == heads.len() + 1));
    (heads, rows)
}

/// `open`, beside a task that ends the instance.
fn stoppable(open: Vec<Value>) -> Value {
    let branches = open.into_iter().map(|node| vec![node]);
    let stop = vec![task("stop"), node("the_end", "end")];
    let flow = [block("all", "parallel", branches.chain([stop]))];
    template(&["n integer"], flow)
}

async fn bring_to(engine: &Engine, id: &str, status: &str) {
    let op = match status.trim_start_matches("softly_") {
        "running" => return,
        "finished" => return drop(engine.by("clerk-1").work(id, "stop", json!({})).await),
        "suspended" => "instance.suspend",
        _ => "instance.abort",
    };
    let request = json!({ "instance": id, "propagate": !status.starts_with("softly") });
    engine.call(op, request).await;
}

/// Does what a row says, and returns what its cell should say.
async fn outcome(engine: &Engine, id: &str, row: &str, job: &Value) -> String {
    let op = row.split(',').next().unwrap();
    let own = json!({ "instance": id });
    let (agent, arguments) = match op {
        _ if row.ends_with("soft") => ("system", own.with(json!({ "propagate": false }))),
        "instance.rename" => ("system", own.with(json!({ "title": "New" }))),
        "instance.set_external" => ("system", own.with(json!({ "values": { "n": 1 } }))),
        "activity.claim" | "activity.start" => ("clerk-1", activity(id, "a")),
        "activity.retry" => ("system", activity(id, "broken")),
        "activity.signal" => (
            "system",
            activity(id, "j").with(json!({ "signal": "close" })),
        ),
        "activity.complete" => ("system", session(job)),
        _ => ("system", own),
    };
    let before = engine.get(id).await;
    let answer = engine.by(agent).attempt(op, arguments).await;
    let after = engine.get(id).await;
    match answer {
        Ok(_) if after["status"] == before["status"] => "yes".to_owned(),
        Ok(_) => text(&after["status"]).to_owned(),
        Err(error) => {
            assert_eq!(after, before, "a refused {row} changed the instance");
            if error["details"]["allowed"].is_array() {
                assert_says(text(&error["message"]), text(&before["status"]));
            }
            text(&error["code"]).replace("invalid_state", "no")
        }
    }
}

#[tokio::test]
async fn every_operation_in_every_status_does_what_the_manual_says() {
    let broken = set("broken", json!({ "n": "[1][5]" }));
    let engine = Engine::with(stoppable(vec![task("a"), job("j"), broken])).await;
    let (heads, rows) = table("operation");
    for row in rows {
        let cells = heads.iter().map(async |head| {
            let id = engine.launch(json!({})).await;
            let job = engine.job_of(&id, "j").await;
            bring_to(&engine, &id, head.trim_end_matches(", ended")).await;
            if head.ends_with(", ended") {
                engine.complete(&job, json!({})).await;
            }
            outcome(&engine, &id, &row[0], &job).await
        });
        assert_eq!(join_all(cells).await, row[1..], "{} in {heads:?}", row[0]);
    }
}

#[tokio::test]
async fn a_child_under_a_parent_in_every_status_does_what_the_manual_says() {
    let engine = Engine::with(stoppable(vec![call("c", template(&[], [task("a")]))])).await;
    let (heads, rows) = table("child, under a parent that is");
    assert_eq!(rows[0][0], "becomes");
    for row in &rows[1..] {
        let cells = heads
            .iter()
            .zip(&rows[0][1..])
            .map(async |(head, becomes)| {
                let id = engine.launch(json!({})).await;
                let child = engine.children(&id, 1).await.remove(0);
                let mut becomes = becomes.as_str();
                if row[0].ends_with("on its own before") {
                    bring_to(&engine, &child, "suspended").await;
                    becomes = if becomes == "running" {
                        "suspended"
                    } else {
                        becomes
                    };
                }
                bring_to(&engine, &id, head).await;
                engine.reaches(&child, json!({ "status": becomes })).await;
                outcome(&engine, &child, &row[0], &Value::Null).await
            });
        assert_eq!(join_all(cells).await, row[1..], "{} in {heads:?}", row[0]);
    }
}

/// Sends both at once, and returns each one's code, or `ok`.
async fn race(engine: &Engine, requests: [(&str, Value); 2]) -> Vec<String> {
    let answers = join_all(requests.map(|(op, arguments)| engine.attempt(op, arguments))).await;
    let code = |error: Value| text(&error["code"]).to_owned();
    let codes = answers
        .into_iter()
        .map(|one| one.map_or_else(code, |_| "ok".to_owned()));
    codes.collect()
}

#[tokio::test]
async fn of_two_commands_that_race_one_wins_and_the_other_is_told() {
    let engine = Engine::with(template(&[], [job("j")])).await;
    let rounds = (0..12).map(async |round| {
        let id = engine.launch(json!({})).await;
        let (job, own) = (engine.job_of(&id, "j").await, json!({ "instance": id }));
        let twice = [0, 1].map(|_| ("instance.suspend", own.clone()));
        let mut codes = race(&engine, twice).await;
        codes.sort();
        assert_eq!(codes, ["invalid_state", "ok"]);
        engine.call("instance.resume", own.clone()).await;

        let mut requests = [
            ("instance.abort", own.clone()),
            ("activity.complete", session(&job)),
        ];
        requests.rotate_left(round % 2);
        let mut codes = race(&engine, requests).await;
        codes.rotate_left(round % 2);
        let instance = engine.get(&id).await;
        if instance["status"] == "aborted" {
            assert_eq!(codes, ["ok", "session_ended"]);
            assert_eq!(instance["nodes"]["j"]["state"], "cancelled");
            return;
        }
        assert_eq!(codes, ["invalid_state", "ok"]);

        let requests = [("instance.commit", own.clone()), ("instance.rollback", own)];
        let codes = race(&engine, requests).await;
        match text(&engine.get(&id).await["settlement"]) {
            "committed" => assert_eq!(codes, ["ok", "invalid_state"]),
            _ => assert_eq!(codes, ["invalid_state", "ok"]),
        }
    });
    join_all(rounds).await;
}
