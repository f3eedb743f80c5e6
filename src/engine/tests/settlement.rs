//! Commit and rollback.

use serde_json::json;

use super::Scenario;
use crate::model::Code;
use crate::protocol::Settlement;

fn finished() -> Scenario {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, output: true, public: true}}, flow: [
            {id: book, kind: work, undo: cancel, writes: [x]},
            {id: c, type: call, template: {flow: [{id: pay, kind: work, undo: refund}]}},
            {id: mail, kind: work}]}",
    );
    run.complete("book", json!({ "x": 1 }));
    run.inside(run.children()[0], |child| child.work("pay"));
    run.refuses("instance.rollback", Code::InvalidState);
    run.work("mail");
    run.sent();
    run
}

fn settlements(run: &Scenario) -> [Option<Settlement>; 2] {
    [run.id, run.children()[0]].map(|id| run.world.instance(id).settlement)
}

#[test]
fn a_rollback_undoes_jobs_newest_first_and_one_at_a_time() {
    let mut run = finished();
    let original = run.context("book").activity;
    assert_eq!(run.ok("instance.rollback")["settlement"], "rolling_back");
    assert_eq!(run.sent(), "refund:pay");
    assert_eq!(run.ok("instance.prepare_commit")["vote"], "rollback");
    run.inside(run.children()[0], |child| child.ok("activity.complete pay"));
    assert_eq!(run.sent(), "cancel:book");
    assert_eq!(run.context("book").outputs["x"], 1);
    assert_ne!(run.context("book").activity, original);
    run.ok("activity.complete book");
    assert_eq!(settlements(&run), [Some(Settlement::RolledBack); 2]);
    let info = run.info();
    assert_eq!((&info["outputs"], &info["data"]), (&json!({}), &json!({})));
    run.refuses("instance.rollback", Code::InvalidState);
}

#[test]
fn a_failed_rollback_goes_on_where_it_stopped() {
    let mut run = finished();
    run.ok("instance.rollback");
    run.inside(run.children()[0], |child| child.ok("activity.complete pay"));
    for _ in 0..3 {
        run.ok("activity.fail book {error: {code: closed}}");
        run.wait("PT2S");
    }
    assert_eq!(run.info()["settlement"], "rollback_failed");
    run.sent();
    run.ok("instance.rollback");
    assert_eq!(run.sent(), "cancel:book");
}

#[test]
fn a_commit_reaches_the_children_and_is_final() {
    let mut run = finished();
    assert_eq!(run.ok("instance.prepare_commit")["vote"], "commit");
    run.ok("instance.commit");
    assert_eq!(settlements(&run), [Some(Settlement::Committed); 2]);
    run.refuses("instance.rollback", Code::InvalidState);
    run.refuses("instance.set_external {values: {x: 2}}", Code::InvalidState);
}

#[test]
fn a_child_that_was_rolled_back_stands_in_the_way_of_a_commit() {
    let mut run = finished();
    run.inside(run.children()[0], |child| {
        child.ok("instance.rollback");
        child.ok("activity.complete pay");
    });
    run.refuses("instance.commit", Code::InvalidState);
    run.sent();
    run.ok("instance.rollback");
    assert_eq!(run.sent(), "cancel:book");
}
