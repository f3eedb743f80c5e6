//! What a step reads and writes does not grow with the instance's past or its children.

use serde_json::json;

use super::Scenario;
use super::calls::{double, for_each};

#[test]
fn a_late_pass_of_a_loop_stores_what_an_early_one_does() {
    let mut run = Scenario::start(
        "{data: {text: {type: string, default: ''}}, flow: [{id: l, type: loop, until: 'false', flow: [
            {id: inner, type: loop, until: 'true', flow: [{id: a, kind: work, reads: [text], writes: [text, x]}]},
            {id: s, type: scope, catch: [{id: stop, event: e, values: {y: x}}], flow: [b]}]}]}",
    );
    let mut costs = Vec::new();
    for _ in 0..400 {
        let entries = run.row().history.len();
        run.complete("a", json!({ "text": "long".repeat(200), "x": 1 }));
        run.deliver("stop", json!({})).unwrap();
        let row = run.row();
        costs.push((
            row.stored.len(),
            row.history.len() - entries,
            run.world.fetched.len(),
        ));
    }
    // Between these passes no number in the instance gains a digit.
    assert_eq!(costs[110], costs[399]);
}

#[test]
fn a_parent_stays_small_in_whatever_order_its_children_finish() {
    let count = 1_000;
    let mut run = for_each((0..count).collect(), "null");
    let mut children = run.children();
    assert_eq!(children.len(), count);
    let (seq, mut largest) = (run.instance().seq, 0);
    fastrand::Rng::with_seed(1).shuffle(&mut children);
    for &child in &children[1..] {
        run.inside(child, double);
        largest = largest.max(run.row().stored.len());
        assert_eq!(run.world.fetched, [], "a child's end reads no other result");
    }
    assert!(largest < 1_500, "{largest}");
    assert_eq!(run.instance().seq, seq);
    run.inside(children[0], double);
    let doubled: Vec<_> = (0..count).map(|item| 2 * item).collect();
    assert_eq!(run.inputs("last"), json!({ "results": doubled }));
}

#[test]
fn one_command_starts_a_bounded_number_of_children() {
    let mut run = for_each((0..1_000).collect(), "1");
    assert_eq!(run.world.rows.len(), 2);
    run.inside(run.children()[0], |child| child.ok("instance.abort"));
    assert_eq!(run.world.rows.len(), 3);

    let mut run = Scenario::new();
    run.hold_mail = true;
    let template = for_each(json!([]), "null").plan().template.as_ref().clone();
    let inputs = json!({ "items": vec![0; 10_000] });
    run.launch(template, inputs, Default::default()).unwrap();
    assert_eq!(run.world.mail.len(), 64 + 1, "and a letter to go on");
}
