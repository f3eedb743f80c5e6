//! The order in which nodes run.

use serde_json::json;

use super::Scenario;
use crate::model::Code;
use crate::protocol::NodeState::*;
use crate::protocol::Status;

#[test]
fn a_flow_runs_in_order_and_an_empty_one_finishes_at_once() {
    let mut run = Scenario::start("[a, b]");
    run.refuses("activity.start b", Code::InvalidState);
    run.work("a b");
    let history = run.row().history.iter();
    let kinds: Vec<_> = history.map(|entry| &*entry.kind).collect();
    let task = "node.activated node.started node.completed";
    assert_eq!(
        kinds.join(" "),
        format!("instance.started {task} {task} instance.finished")
    );
    assert_eq!(run.sent(), "finished");
    assert!(Scenario::start("[]").instance().ended_at.is_some());
}

#[test]
fn a_parallel_runs_the_branches_that_apply_and_waits_for_them_all() {
    let mut run = Scenario::start(
        "[{id: p, type: parallel, branches: [
            {id: one, flow: [a]}, {id: two, when: 'true', flow: [b]}, {id: out, when: 'false', flow: [c]}]}, d]",
    );
    assert_eq!((&*run.open(), run.state("c")), ("a b", Skipped));
    run.work("b");
    assert_eq!((&*run.open(), run.state("p")), ("a", Running));
    run.work("a");
    assert_eq!(run.open(), "d");
}

#[test]
fn a_choice_takes_the_first_branch_that_applies() {
    for (x, taken) in [(9, "large"), (3, "small"), (0, "none")] {
        let mut run = Scenario::start(
            "[{id: a, writes: [x]}, {id: c, type: choice, branches: [{id: one, when: x > 5, flow: [large]},
                {id: two, when: x > 1, flow: [small]}, {id: rest, flow: [none]}]}]",
        );
        run.complete("a", json!({ "x": x }));
        assert_eq!(run.open(), taken);
    }
}

const RACE: &str = "[{id: r, type: race, branches: [
    {id: one, flow: [task, after_task]},
    {id: two, flow: [{id: wait, type: wait, event: e}, after_wait]},
    {id: three, flow: [{id: timer, type: timer, duration: PT1H}, after_timer]}]}]";

#[test]
fn a_race_is_won_by_a_start_and_not_by_a_claim() {
    let mut run = Scenario::start(RACE);
    run.ok("activity.claim task");
    assert_eq!(run.open(), "task wait timer");
    run.ok("activity.start task");
    run.ok("activity.reset task");
    run.wait("PT2H");
    assert_eq!((&*run.open(), run.state("timer")), ("task", Skipped));
    assert!(run.derived().waits.is_empty());
}

#[test]
fn a_race_is_won_by_an_event_or_a_timer() {
    let mut run = Scenario::start(RACE);
    run.deliver("wait", json!({})).unwrap();
    assert_eq!(run.worklist("ann"), "after_wait");

    let mut run = Scenario::start(RACE);
    run.ok("activity.claim task");
    run.wait("PT1H");
    assert_eq!(run.open(), "after_timer");
    run.refuses("activity.start task", Code::InvalidState);
}

#[test]
fn until_is_tested_after_each_pass_and_while_before() {
    let mut run =
        Scenario::start("[{id: l, type: loop, until: done, flow: [a, {id: b, writes: [done]}]}]");
    run.work("a");
    run.complete("b", json!({ "done": false }));
    assert_eq!((&*run.open(), run.state("b")), ("a", Pending));
    run.refuses("activity.start a {iteration: 1}", Code::InvalidState);
    run.ok("activity.start a {iteration: 2}");
    run.work("a");
    run.complete("b", json!({ "done": true }));
    assert_eq!(run.status(), Status::Finished);

    let run = Scenario::start("[{id: l, type: loop, while: 'false', flow: [a]}, b]");
    assert_eq!((&*run.open(), run.state("a")), ("b", Skipped));
}

#[test]
fn an_end_cancels_what_is_open() {
    let mut run = Scenario::start(
        "[{id: p, type: parallel, branches: [
            {id: one, flow: [a, {id: stop, type: end}]}, {id: two, flow: [{id: j, kind: work}]}]}, b]",
    );
    run.work("a");
    assert_eq!(run.sent(), "work:j kill!j finished");
    assert_eq!((run.state("j"), run.state("b")), (Cancelled, Skipped));
    run.refuses("activity.complete j", Code::SessionEnded);
}

#[test]
fn order_holds_along_a_path_through_a_skipped_node() {
    let mut run = Scenario::start(
        "{sync: [{from: a, to: skipped}, {from: skipped, to: c}], flow: [{id: p, type: parallel, branches: [
            {id: one, flow: [a]}, {id: two, when: 'false', flow: [skipped]}, {id: three, flow: [c]}]}]}",
    );
    assert_eq!(run.open(), "a");
    run.work("a");
    assert_eq!(run.open(), "c");
}

const SCOPES: &str = "
data: {why: {type: string, public: true}}
flow:
  - id: outer
    type: scope
    flow:
      - id: inner
        type: scope
        flow: [a, b]
        catch: [{id: known, error: known, values: {why: 'error.node + error.message'}, flow: [mend]}]
    catch:
      - {id: any, error: '*', flow: [any_error]}
      - {id: named, error: named, flow: [named_error]}
      - {id: slow, timeout: PT1H, flow: [too_slow]}
      - {id: stop, event: stop, values: {x: event.n}, flow: [{id: stopped, reads: [x]}]}
  - last";

#[test]
fn an_error_goes_to_the_innermost_scope_that_catches_it() {
    for (code, open) in [
        ("known", "mend"),
        ("named", "named_error"),
        ("other", "any_error"),
    ] {
        let mut run = Scenario::start(SCOPES);
        run.ok("activity.start a");
        run.ok(&format!(
            "activity.fail a {{error: {{code: {code}, message: '!'}}}}"
        ));
        assert_eq!((&*run.open(), run.state("b")), (open, Skipped));
        let info = run.info();
        assert_eq!(info["incidents"], 0);
        assert_eq!(info["data"]["why"] == "a!", code == "known");
        run.work(open);
        assert_eq!(run.open(), "last");
    }
}

#[test]
fn the_first_catch_to_occur_cancels_the_flow_and_the_other_catches() {
    let mut run = Scenario::start(SCOPES);
    run.ok("activity.start a");
    run.wait("PT1H");
    assert_eq!((&*run.open(), &*run.sent()), ("too_slow", "kill!a"));
    assert!(run.derived().waits.is_empty());

    let mut run = Scenario::start(SCOPES);
    run.deliver("stop", json!({ "n": 4 })).unwrap();
    run.wait("PT2H");
    assert_eq!(run.inputs("stopped"), json!({ "x": 4 }));
    run.ok("activity.start stopped");
    run.ok("activity.fail stopped {error: {code: named}}");
    assert_eq!(run.state("stopped"), Failed, "a catch is not guarded");
}

#[test]
fn a_scope_that_has_completed_catches_nothing() {
    let mut run = Scenario::start(SCOPES);
    run.work("a b");
    run.wait("PT2H");
    assert_eq!((&*run.open(), run.state("too_slow")), ("last", Skipped));
    assert_eq!(run.derived().waits, []);
}

#[test]
fn a_failing_expression_is_an_incident_of_its_branch_alone() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 0}}, flow: [{id: p, type: parallel, branches: [
            {id: one, flow: [{id: s, type: set, values: {y: 1 / x}}]}, {id: two, flow: [a, b]}]}]}",
    );
    run.work("a b");
    run.ok("activity.retry s");
    assert_eq!(run.error("s"), "engine.expression");
    assert_eq!(
        (run.status(), run.instance().incidents()),
        (Status::Running, 1)
    );
}

#[test]
fn an_endless_loop_is_an_incident_that_no_scope_inside_a_loop_hides() {
    let mut run = Scenario::start(
        "[{id: outer, type: loop, until: 'false', flow: [{id: s, type: scope, catch: [{id: c, error: '*'}],
            flow: [{id: inner, type: loop, while: 'true', flow: []}]}]}]",
    );
    assert_eq!(run.error("inner"), "engine.step_limit");
}

#[test]
fn a_retry_lets_a_long_loop_run_further() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 0, output: true}}, flow: [
            {id: l, type: loop, while: x < 10500, flow: [{id: s, type: set, values: {x: x + 1}}]}]}",
    );
    assert_eq!(run.error("l"), "engine.step_limit");
    run.ok("activity.retry l");
    assert_eq!(run.info()["outputs"], json!({ "x": 10_500 }));
}

#[test]
fn a_start_that_cancels_its_own_task_leaves_the_next_pass_untouched() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 0}}, flow: [{id: l, type: loop, until: 'false', flow: [
            {id: s, type: scope, catch: [{id: c, error: '*'}], flow: [{id: p, type: parallel, branches: [
                {id: one, flow: [{id: r, type: race, branches: [{id: left, flow: [a]}, {id: right, flow: [b]}]}]},
                {id: two, flow: [{id: divide, type: set, values: {y: 1 / x}}]}]}]}]}],
          sync: [{from: b, to: divide}]}",
    );
    assert_eq!(run.ok("activity.start a")["iteration"], 1);
    run.refuses("activity.complete a", Code::SessionEnded);
    assert_eq!(run.worklist("bob"), "a b");
}
