//! What nodes read and write.

use serde_json::json;

use super::{Scenario, template};
use crate::model::Code;
use crate::protocol::{Mode, NodeState};

#[test]
fn a_parallel_write_is_seen_only_through_a_sync_edge_or_the_join() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 1, public: true}}, sync: [{from: write, to: synced}], flow: [
            {id: p, type: parallel, branches: [{id: one, flow: [{id: write, writes: [x]}]},
                {id: two, flow: [{id: read, reads: [x]}, {id: synced, reads: [x]}]}]},
            {id: joined, reads: [x]}]}",
    );
    run.complete("write", json!({ "x": 2 }));
    assert_eq!(run.ok("activity.start read")["public"], json!({ "x": 1 }));
    run.work("read synced");
    for (node, x) in [("read", 1), ("synced", 2), ("joined", 2)] {
        assert_eq!(run.inputs(node), json!({ "x": x }), "{node}");
    }
}

#[test]
fn a_write_of_an_earlier_pass_is_seen_from_any_branch() {
    let mut run = Scenario::start(
        "[{id: l, type: loop, until: 'false', flow: [{id: p, type: parallel, branches: [
            {id: one, flow: [{id: write, writes: [{data: x, optional: true}]}]},
            {id: two, flow: [{id: read, reads: [{data: x, optional: true}]}]}]}]}]",
    );
    for (written, seen) in [
        (Some(1), None),
        (Some(2), Some(1)),
        (None, Some(2)),
        (None, Some(2)),
    ] {
        run.complete("write", json!({ "x": written }));
        assert_eq!(run.inputs("read"), json!({ "x": seen }));
        run.work("read");
    }
}

#[test]
fn a_consumed_element_is_unwritten_once_its_reader_completes() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 1, public: true}}, flow: [
            {id: eat, reads: [{data: x, consume: true}]},
            {id: look, reads: [{data: x, optional: true}, {data: x, as: or_else, default: 9}]}]}",
    );
    run.ok("activity.start eat");
    assert_eq!(run.info()["data"], json!({ "x": 1 }));
    run.work("eat");
    assert_eq!(run.inputs("look"), json!({ "x": null, "or_else": 9 }));
    assert_eq!(run.inputs("eat"), json!({ "x": 1 }));
    assert_eq!(run.info()["data"], json!({}));
}

#[test]
fn the_expressions_of_a_set_see_the_values_from_before_it() {
    let mut run = Scenario::start(
        "[{id: s, type: set, values: {x: '1', y: '2'}}, {id: swap, type: set, values: {x: y, y: x}},
          {id: a, reads: [x, y]}]",
    );
    assert_eq!(run.inputs("a"), json!({ "x": 2, "y": 1 }));
}

#[test]
fn a_catch_sees_what_the_flow_completed_and_not_what_it_saved() {
    let mut run = Scenario::start(
        "[{id: s, type: scope, flow: [{id: a, writes: [x]}, {id: b, writes: [y]}], catch: [{id: c, timeout: PT1H,
            flow: [{id: mend, reads: [{data: x, optional: true}, {data: y, optional: true}]}]}]}]",
    );
    run.complete("a", json!({ "x": 1 }));
    run.ok("activity.start b");
    run.ok("activity.save b {outputs: {y: 2}}");
    run.wait("PT1H");
    assert_eq!(run.inputs("mend"), json!({ "x": 1, "y": null }));
}

#[test]
fn a_completion_lists_every_problem_and_the_session_goes_on() {
    let mut run = Scenario::start("[{id: a, writes: [x, y]}]");
    run.ok("activity.start a");
    let refusal = run.refuses(
        "activity.complete a {outputs: {x: '5', w: 1}}",
        Code::InvalidData,
    );
    let problems = refusal.details.unwrap()["problems"].take();
    let names = problems.as_array().unwrap().iter().map(|p| &p["name"]);
    assert!(names.eq(["w", "x", "y"]), "{problems}");
    run.complete("a", json!({ "x": 5, "y": 6 }));
    assert_eq!(run.state("a"), NodeState::Completed);
}

#[test]
fn a_start_checks_its_inputs() {
    let start = |inputs| {
        let template = template("{data: {x: {type: integer, input: true}}, flow: []}");
        let started = Scenario::new().launch(template, inputs, Mode::Production);
        started.map_err(|refusal| refusal.code)
    };
    assert_eq!(start(json!({ "x": i64::MAX })), Ok(()));
    for inputs in [
        json!({}),
        json!({ "x": null }),
        json!({ "x": 1.5 }),
        json!({ "x": 1, "y": 1 }),
    ] {
        assert_eq!(start(inputs), Err(Code::InvalidData));
    }
}

#[test]
fn a_large_value_comes_back_unchanged_and_stays_out_of_the_instance() {
    let mut run = Scenario::start(
        "{data: {text: {type: string}}, flow: [{id: a, writes: [text]}, {id: b, kind: work, reads: [text]}]}",
    );
    let text = "\0é🦀".repeat(10_000);
    run.ok("activity.start a");
    let too_large = json!({ "outputs": { "text": text.repeat(4) } });
    run.refuses(&format!("activity.complete a {too_large}"), Code::TooLarge);
    run.complete("a", json!({ "text": text }));
    assert_eq!(run.context("b").inputs["text"], text);
    run.work("b");
    assert_eq!(run.inputs("b")["text"], text);
    assert!(run.row().stored.len() < 1_000);
}

#[test]
fn a_file_names_only_a_blob_that_its_writer_may_read() {
    let file = |size| {
        let file =
            json!({ "blob": uuid::Uuid::nil(), "name": "n", "media_type": "a/b", "size": size });
        format!("activity.save a {}", json!({ "outputs": { "scan": file } }))
    };
    let mut run = Scenario::start("{data: {scan: {type: file}}, flow: [{id: a, writes: [scan]}]}");
    run.ok("bob: activity.start a");
    run.refuses(&format!("bob: {}", file(3)), Code::InvalidData);
    run.ok("bob: activity.reset a");
    run.ok("activity.start a");
    run.refuses(&file(4), Code::InvalidData);
    run.ok(&file(3));
}

#[test]
fn external_values_never_reach_a_node() {
    let mut run =
        Scenario::start("{data: {x: {type: integer, default: 1}}, flow: [a, {id: b, reads: [x]}]}");
    run.refuses(
        "instance.set_external {values: {x: text}}",
        Code::InvalidData,
    );
    run.ok("instance.set_external {values: {x: 2}}");
    run.work("a");
    assert_eq!(run.inputs("b"), json!({ "x": 1 }));
}

#[test]
fn titles_follow_the_data() {
    let mut run = Scenario::start(
        "{title: 'No. {x}', flow: [{id: a, writes: [x]}, {id: b, title: 'Check {x}'}]}",
    );
    assert_eq!(run.info()["title"], "No. ");
    run.complete("a", json!({ "x": 7 }));
    assert_eq!(run.info()["title"], "No. 7");
    assert_eq!(run.derived().items[0].view.title, "Check 7");
    run.ok("instance.rename {title: 'Case {x}'}");
    assert_eq!(run.info()["title"], "Case 7");
}

#[test]
fn savepoints_merge_and_a_reset_goes_back_to_one() {
    let mut run = Scenario::start("[{id: a, writes: [x, y]}, {id: b, reads: [x, y]}]");
    run.ok("activity.start a");
    run.ok("activity.save a {outputs: {x: 1, y: 1}, state: {page: 1}, savepoint: one}");
    run.ok("activity.save a {outputs: {y: null}, savepoint: two}");
    run.ok("activity.suspend a {state: {page: 3}}");
    run.refuses("activity.save a", Code::SessionEnded);
    let context = run.ok("activity.resume a");
    assert_eq!(context["outputs"], json!({ "x": 1 }));
    assert_eq!(context["state"], json!({ "page": 3 }));

    run.refuses("activity.reset a {to: three}", Code::NotFound);
    run.ok("activity.reset a {to: one}");
    let context = run.ok("activity.resume a");
    assert_eq!(context["savepoint"], "one");
    assert_eq!(context["state"], json!({ "page": 1 }));
    run.refuses("activity.reset a {to: two}", Code::NotFound);
    run.complete("a", json!({ "x": 5 }));
    assert_eq!(run.inputs("b"), json!({ "x": 5, "y": 1 }));
}

#[test]
fn savepoints_keep_the_order_of_creation_and_leave_nothing_behind() {
    let mut run = Scenario::start("[a]");
    let session = run.ok("activity.start a")["session"].take();
    for name in ["one", "two", "one"] {
        let save = json!({ "savepoint": name, "state": name.repeat(1_000) });
        run.ok(&format!("activity.save a {save}"));
    }
    let request = serde_json::from_value(json!({ "session": session })).unwrap();
    let listed = run.act(Some("ann"), |run| run.list_savepoints(&request));
    assert_eq!(listed.unwrap().names, ["one", "two"]);
    assert_eq!(run.row().parts.len(), 2);
    run.ok("activity.reset a");
    assert_eq!(run.row().parts.len(), 0);
    let context = run.ok("bob: activity.start a");
    assert_eq!(
        (&context["resumed"], &context["state"]),
        (&json!(false), &json!(null))
    );
}
