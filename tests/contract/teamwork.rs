//! Claims, delegation, enquiries and escalation, and four eyes through all of them.

use crate::support::*;

const STAFF: [&str; 3] = ["clerk-1", "clerk-2", "manager-1"];

/// Those who have anything on their lists.
async fn busy(engine: &Engine) -> Vec<&'static str> {
    let mut found = Vec::new();
    for agent in STAFF {
        found.extend((engine.by(agent).offered().await != json!([])).then_some(agent));
    }
    found
}

fn to(instance: &str, node: &str, agent: &str) -> Value {
    activity(instance, node).with(json!({ "to": { "agent": agent } }))
}

#[tokio::test]
async fn of_two_who_claim_at_once_one_wins_until_they_release() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (a, [one, two, _]) = (
        activity(&engine.launch(json!({})).await, "a"),
        STAFF.map(|id| engine.by(id)),
    );
    let outcomes = tokio::join!(
        one.attempt("activity.claim", a.clone()),
        two.attempt("activity.claim", a.clone())
    );
    let (winner, loser, name) = match outcomes {
        (Ok(_), Err(_)) => (one, two, STAFF[0]),
        (Err(_), Ok(_)) => (two, one, STAFF[1]),
        other => panic!("{other:?}"),
    };
    assert_eq!(busy(&engine).await, [name]);
    winner.call("activity.claim", a.clone()).await;
    loser
        .refused("wrong_agent", "activity.release", a.clone())
        .await;
    winner.call("activity.release", a).await;
    assert_eq!(busy(&engine).await, STAFF[..2]);
}

#[tokio::test]
async fn delegations_stack_and_carry_the_saved_work() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (id, [one, two, manager]) = (
        engine.launch(json!({})).await,
        STAFF.map(|id| engine.by(id)),
    );
    let context = one.begin(&id, "a").await;
    one.save(&context, json!({ "state": "draft" })).await;
    one.refused(
        "invalid_state",
        "activity.delegate_back",
        activity(&id, "a"),
    )
    .await;
    one.refused(
        "invalid_request",
        "activity.delegate",
        to(&id, "a", "nobody"),
    )
    .await;

    one.call(
        "activity.delegate",
        to(&id, "a", "manager-1").with(json!({ "comment": "Yours?" })),
    )
    .await;
    one.refused("session_ended", "activity.complete", session(&context))
        .await;
    manager
        .call("activity.delegate", to(&id, "a", "clerk-2"))
        .await;
    assert_eq!(busy(&engine).await, ["clerk-2"]);
    let chain = json!([{ "by": "clerk-1", "comment": "Yours?" }, { "by": "manager-1" }]);
    assert_has(
        &two.items(json!({})).await[0],
        json!({ "delegations": chain }),
    );

    two.call("activity.delegate_back", activity(&id, "a")).await;
    assert_eq!(busy(&engine).await, ["manager-1"]);
    manager
        .call("activity.delegate_back", activity(&id, "a"))
        .await;
    assert_eq!(busy(&engine).await, ["clerk-1"]);
    assert_eq!(one.begin(&id, "a").await["state"], "draft");
}

#[tokio::test]
async fn stacked_enquiries_hold_the_task_until_the_last_is_confirmed() {
    let engine = Engine::with(template(
        &["x integer output"],
        [task("a").with(json!({ "writes": ["x"] }))],
    ))
    .await;
    let (id, [one, two, manager]) = (
        engine.launch(json!({})).await,
        STAFF.map(|id| engine.by(id)),
    );
    let ask = |agent| to(&id, "a", agent).with(json!({ "question": format!("Well, {agent}?") }));
    let reply = |text: Option<&str>| activity(&id, "a").with(json!({ "reply": text }));
    let context = one.begin(&id, "a").await;
    one.call("activity.enquire", ask("manager-1")).await;
    manager.call("activity.enquire", ask("clerk-2")).await;
    one.complete(&context, json!({ "x": 1 })).await;
    engine.assert_states(&id, json!({ "a": "enquired" })).await;
    assert_has(
        &two.items(json!({})).await[0],
        json!({ "enquiry": { "by": "manager-1", "question": "Well, clerk-2?" } }),
    );
    two.refused("wrong_agent", "activity.start", activity(&id, "a"))
        .await;
    one.refused("invalid_state", "activity.reply", reply(None))
        .await;

    two.call("activity.reply", reply(Some("Yes"))).await;
    assert_has(
        &manager.items(json!({})).await[0],
        json!({ "enquiry": { "reply": "Yes" } }),
    );
    manager
        .call("activity.reply", reply(Some("Go ahead")))
        .await;
    assert_eq!(busy(&engine).await, ["clerk-1"]);
    assert_has(
        &one.items(json!({})).await[0],
        json!({ "state": "enquired", "enquiry": { "reply": "Go ahead" } }),
    );
    one.call("activity.reply", reply(None)).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 1 }));
}

#[tokio::test]
async fn an_idle_task_has_a_due_date_and_escalates_step_by_step() {
    let steps = json!([{ "after": "PT0.2S", "priority": 5 }, { "after": "PT0.6S", "assign": { "role": "manager" } }]);
    let engine = Engine::with(template(
        &[],
        [task("a").with(json!({ "due": "PT1H", "escalate": steps }))],
    ))
    .await;
    let subject = engine.by("manager-1").subscribe(json!({})).await;
    let id = engine.launch(json!({})).await;
    let (push, _) = engine
        .hears(
            &subject,
            json!({ "changes": [{ "item": { "priority": 5, "escalated": 2 } }] }),
        )
        .await;
    let item = &push["changes"][0]["item"];
    assert_eq!(seconds_between(&item["offered_at"], &item["due"]), 3600.0);
    assert_eq!(busy(&engine).await, ["manager-1"]);
    assert_eq!(engine.entries(&id, "node.escalated", "a").await.len(), 2);
}

#[tokio::test]
async fn four_eyes_holds_whichever_way_a_task_travels() {
    let escalate = json!([{ "after": "PT0.1S", "assign": { "role": "clerk" } }]);
    let second = task("b").with(json!({ "assign": four_eyes("a"), "escalate": escalate }));
    let flow =
        template(&[], [task("a"), second]).with(json!({ "supervisor": { "agent": "clerk-1" } }));
    let engine = Engine::with(flow).await;
    let (id, [first, two, manager]) = (
        engine.launch(json!({})).await,
        STAFF.map(|id| engine.by(id)),
    );
    first.work(&id, "a", json!({})).await;
    let is_kept_out = async || {
        for op in ["activity.claim", "activity.start"] {
            first.refused("wrong_agent", op, activity(&id, "b")).await;
        }
    };
    until(1, async || {
        engine.entries(&id, "node.escalated", "b").await.len()
    })
    .await;
    assert_eq!(busy(&engine).await, ["clerk-2"]);

    two.refused("wrong_agent", "activity.delegate", to(&id, "b", "clerk-1"))
        .await;
    two.call(
        "worklist.set_absence",
        json!({ "substitute": { "role": "clerk" } }),
    )
    .await;
    is_kept_out().await;
    two.call("activity.delegate", to(&id, "b", "manager-1"))
        .await;
    manager
        .call(
            "activity.delegate",
            activity(&id, "b").with(json!({ "to": { "role": "clerk" } })),
        )
        .await;
    assert_eq!(busy(&engine).await, ["clerk-2"]);

    two.call(
        "activity.enquire",
        to(&id, "b", "clerk-1").with(json!({ "question": "Why?" })),
    )
    .await;
    is_kept_out().await;
    first.call("activity.reply", activity(&id, "b")).await;

    // With nobody left, it passes the supervisor by and goes to the admins.
    engine
        .call("org.remove", json!({ "agents": ["clerk-2"] }))
        .await;
    is_kept_out().await;
    assert_eq!(engine.offered().await, json!(["b"]));
}

#[tokio::test]
async fn the_program_takes_a_task_through_many_hands() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let id = text(
        &engine
            .call("instance.start", json!({ "template": "p", "key": "K" }))
            .await["instance"],
    )
    .to_owned();
    let by = async |agent: &str, line: &str| {
        let words: Vec<_> = line.split(' ').chain(["--agent", agent]).collect();
        engine.cli(&words).await
    };
    for (agent, line, listed) in [
        ("clerk-2", "task claim K a", "claimed"),
        ("clerk-2", "task release K a", "activated"),
        ("clerk-1", "task set K a --title Mine --priority -3", "Mine"),
        ("clerk-1", "task delegate K a role:manager -m Yours", ""),
        ("manager-1", "task delegate-back K a", ""),
        (
            "clerk-1",
            "task ask K a {role:\tmanager} Sure?",
            "clerk-1 asks: Sure?",
        ),
        ("manager-1", "task reply K a Yes", ""),
        (
            "clerk-1",
            "complete K a",
            "returned by manager-1; manager-1 replied: Yes",
        ),
        ("clerk-1", "task reply K a", ""),
    ] {
        by(agent, line).await.exits(0);
        let shown = by(agent, "worklist").await.exits(0).stdout;
        assert!(
            shown.contains(listed) && shown.is_empty() == listed.is_empty(),
            "{line}: {shown}"
        );
    }
    engine.finishes(&id).await;
    assert_says(
        &by("clerk-1", "task claim K a").await.exits(1).stderr,
        "on the caller's worklist",
    );
}
