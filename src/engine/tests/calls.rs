//! Parents and children.

use serde_json::{Value, json};

use super::{Scenario, template};
use crate::model::Code;
use crate::protocol::{Mode, NodeState, Status};

const CHILD: &str =
    "{name: child, data: {x: {type: integer, input: true}, y: {type: integer, output: true}},
    flow: [{id: j, kind: work, reads: [x], writes: [y]}]}";

/// Calls [`CHILD`] for each of `items`, and then offers `last`.
pub fn for_each(items: Value, limit: &str) -> Scenario {
    let text = format!(
        "{{data: {{items: {{type: list, of: integer, input: true}}, results: {{type: list, of: integer}}}}, flow: [
            {{id: each, type: call, template: {CHILD}, for_each: {{data: items, as: x, limit: {limit}}},
              writes: [{{data: results, as: y}}]}},
            {{id: last, reads: [results]}}]}}"
    );
    Scenario::start_with(&text, json!({ "items": items }))
}

pub fn double(child: &mut Scenario) {
    let x = child.context("j").inputs["x"].as_i64().unwrap();
    child.ok(&format!(
        "activity.complete j {}",
        json!({ "outputs": { "y": 2 * x } })
    ));
}

#[test]
fn a_reference_is_pinned_and_a_selection_is_not() {
    let mut run = Scenario::new();
    run.world.deploy(template(CHILD));
    let parent = "{data: {x: {type: integer, default: 2}}, flow: [first,
        {id: pinned, type: call, template: child, reads: [x], writes: [y]},
        {id: chosen, type: call, select: \"'child'\", reads: [{data: y, as: x}], writes: [y]},
        {id: last, reads: [y]}]}";
    run.launch(template(parent), json!({}), Mode::Production)
        .unwrap();
    run.world.deploy(template(CHILD));
    run.work("first");
    for (number, version) in ["child@1", "child@2"].into_iter().enumerate() {
        run.inside(run.children()[number], |child| {
            assert_eq!(child.info()["template"], version);
            double(child);
        });
    }
    assert_eq!(run.inputs("last"), json!({ "y": 8 }));
}

#[test]
fn a_selection_that_does_not_fit_is_an_incident() {
    for call in ["\"'nothing'\"", "\"'child'\"", "\"'child'\", writes: [z]"] {
        let mut run = Scenario::new();
        run.world.deploy(template(CHILD));
        let parent = template(&format!("[{{id: c, type: call, select: {call}}}]"));
        run.launch(parent, json!({}), Mode::Production).unwrap();
        assert_eq!(run.error("c"), "engine.bad_call", "{call}");
        run.ok("instance.abort");
        assert!(run.instance().ended_at.is_some());
    }
}

#[test]
fn for_each_keeps_to_its_limit_and_collects_in_input_order() {
    let mut run = for_each(json!([1, 2, 3]), "2");
    assert_eq!(run.children().len(), 2);
    for index in [1, 2, 0] {
        run.inside(run.children()[index], double);
    }
    assert_eq!(run.inputs("last"), json!({ "results": [2, 4, 6] }));
    assert!(run.row().parts.is_empty());

    let mut run = for_each(json!([]), "null");
    assert_eq!(run.inputs("last"), json!({ "results": [] }));
}

#[test]
fn an_aborted_child_fails_the_call_after_its_siblings_and_is_retried_alone() {
    let mut run = for_each(json!([1, 2, 3]), "null");
    let children = run.children();
    run.inside(children[1], |child| child.ok("instance.abort"));
    run.inside(children[0], double);
    assert_eq!(run.state("each"), NodeState::Running);
    run.inside(children[2], double);
    assert_eq!(run.error("each"), "engine.child_aborted");
    run.ok("activity.retry each");
    assert_eq!(run.children().len(), 4);
    run.inside(run.children()[3], double);
    assert_eq!(run.inputs("last"), json!({ "results": [2, 4, 6] }));
}

#[test]
fn too_many_children_or_too_deep_a_call_is_an_incident() {
    let mut run = for_each(json!(vec![0; 10_001]), "null");
    assert_eq!(
        (run.error("each"), run.children()),
        (json!("engine.too_large"), vec![])
    );

    let mut run = Scenario::start("[{id: again, type: call, template: p}]");
    assert_eq!(run.world.rows.len(), 33);
    let deepest = *run.world.rows.keys().last().unwrap();
    assert_eq!(
        run.inside(deepest, |run| run.error("again")),
        "engine.too_large"
    );
}

#[test]
fn a_parent_resumes_only_the_children_that_it_suspended() {
    let mut run = for_each(json!([1, 2, 3]), "null");
    let children = run.children();
    let statuses = |run: &Scenario| -> Vec<_> {
        let children = run.world.children(run.id);
        children.iter().map(|child| child.status).collect()
    };
    run.inside(children[0], |child| child.ok("instance.suspend"));
    run.inside(children[1], |child| {
        child.ok("instance.suspend {propagate: false}")
    });
    assert_eq!(run.state("each"), NodeState::Suspended);
    run.ok("instance.suspend");
    assert_eq!(statuses(&run), [Status::Suspended; 3]);
    run.inside(children[0], |child| {
        child.refuses("instance.resume", Code::InvalidState)
    });
    run.ok("instance.resume");
    assert_eq!(
        statuses(&run),
        [Status::Suspended, Status::SoftlySuspended, Status::Running]
    );
    for child in &children[..2] {
        assert_eq!(run.state("each"), NodeState::Suspended);
        run.inside(*child, |child| child.ok("instance.resume"));
    }
    assert_eq!(run.state("each"), NodeState::Running);
}

#[test]
fn an_abort_reaches_the_children_and_the_parent_ends_after_them() {
    let mut run = for_each(json!([1, 2, 3]), "2");
    run.hold_mail = true;
    run.ok("instance.abort");
    assert_eq!(run.instance().ended_at, None);
    run.inside(run.children()[0], double);
    run.pass_mail();
    let statuses = run
        .world
        .children(run.id)
        .into_iter()
        .map(|child| child.status);
    assert!(statuses.eq([Status::Finished, Status::Aborted]));
    assert!(run.instance().ended_at.is_some());
}

#[test]
fn a_soft_abort_lets_children_finish_and_starts_no_more() {
    let mut run = for_each(json!([1, 2]), "1");
    run.ok("instance.abort {propagate: false}");
    assert_eq!(run.instance().ended_at, None);
    run.inside(run.children()[0], double);
    assert_eq!(
        (run.children().len(), run.state("each")),
        (1, NodeState::Cancelled)
    );
    assert!(run.instance().ended_at.is_some());
}

#[test]
fn the_result_of_a_cancelled_call_does_not_count_for_the_next_pass() {
    let mut run = Scenario::start(&format!(
        "{{data: {{x: {{type: integer, default: 1}}}}, flow: [{{id: l, type: loop, until: 'false', flow: [
            {{id: s, type: scope, catch: [{{id: slow, timeout: PT1H}}],
              flow: [{{id: c, type: call, template: {CHILD}, reads: [x]}}, after]}}]}}]}}"
    ));
    run.hold_mail = true;
    run.inside(run.children()[0], double);
    run.wait("PT1H");
    run.pass_mail();
    assert_eq!((&*run.open(), run.instance().open_children), ("c", 1));
}
