//! What was read stands, and what is to be read is there.

use serde_json::json;

use crate::engine::tests::Scenario;
use crate::model::Code;

#[test]
fn values_reach_every_node_that_has_not_started() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 1}}, flow: [{id: p, type: parallel, branches: [
            {id: one, flow: [{id: a, reads: [x]}]}, {id: two, flow: [{id: b, reads: [x]}]}, {id: three, flow: [{id: c, reads: [x]}]},
            {id: four, flow: [{id: w, type: wait, event: e, key: x}]}]}]}",
    );
    for (node, x) in [("a", 2), ("b", 3)] {
        run.ok(&format!("activity.start {node}"));
        run.change_with("[]", json!({ "values": { "x": x } }));
    }
    let size = run.instance().data["x"].len();
    run.change_with("[]", json!({ "values": { "x": 4 } }));
    assert_eq!(
        run.instance().data["x"].len(),
        size,
        "nothing has seen the 3"
    );
    assert_eq!(
        ["a", "b", "c"].map(|node| run.inputs(node)["x"].take()),
        [1, 2, 4]
    );
    assert_eq!(run.derived().waits[0].key.as_deref(), Some("4"));
    let misfit = run.try_change("[]", json!({ "values": { "x": "5" } }));
    assert_eq!(misfit.unwrap_err().code, Code::InvalidData);
}

#[test]
fn what_a_node_has_read_is_what_it_would_have_read() {
    let mut run = Scenario::start(
        "[{id: w, writes: [x]}, {id: r, reads: [{data: x, optional: true}, {data: y, optional: true}]}]",
    );
    run.complete("w", json!({ "x": 1 }));
    run.ok("activity.start r");
    assert_eq!(
        run.in_the_way("{op: parallelize, first: w, last: r, id: p}"),
        "r"
    );
    assert_eq!(
        run.in_the_way("{op: update_data, name: y, element: {type: integer, default: 1}}"),
        "r"
    );
    run.change("{op: update_data, name: x, element: {type: integer, default: 9}}");
    assert_eq!(run.inputs("r"), json!({ "x": 1, "y": null }));
}

#[test]
fn a_new_input_needs_a_value_or_a_default() {
    let add = |element| {
        format!(
            "[{{op: add_data, name: w, element: {element}}}, {{op: insert, node: {{id: r, reads: [w]}}, before: a}}]"
        )
    };
    let (input, large) = (add("{type: string, input: true}"), "v".repeat(2_000));
    let mut run = Scenario::start("[a]");
    assert_eq!(run.in_the_way(&input), "r");
    run.change_with(&input, json!({ "values": { "w": large } }));
    assert_eq!(run.inputs("r")["w"], large);
    assert!(run.row().stored.len() < 1_000);
    let unwritten = run.try_change("[]", json!({ "values": { "w": null } }));
    assert_eq!(unwritten.unwrap_err().code, Code::NotCompliant);

    let mut run = Scenario::start("[a]");
    run.change(&add("{type: float, default: 2}"));
    assert_eq!(run.inputs("r"), json!({ "w": 2.0 }));
    assert_eq!(
        run.in_the_way(
            "{op: add_data, name: out, element: {type: json, input: true, output: true}}"
        ),
        "-"
    );
}

#[test]
fn what_an_earlier_pass_consumed_is_gone_for_this_pass_and_the_next() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 1}}, flow: [{id: l, type: loop, until: 'false', flow: [
            {id: c, type: choice, branches: [{id: never, when: 'false'}, {id: rest}]},
            {id: eat, reads: [{data: x, optional: true, consume: true}]}]}]}",
    );
    run.work("eat");
    assert_eq!(
        run.in_the_way("{op: replace, node: eat, with: {id: r, reads: [x]}}"),
        "r"
    );
    let later = |writes| {
        format!(
            "[{{op: replace, node: eat, with: {{id: w, writes: [{writes}]}}}}, {{op: insert, node: {{id: r, reads: [x]}}, into: never}}]"
        )
    };
    assert_eq!(run.in_the_way(&later("y")), "r");
    run.change(&later("x"));
}

#[test]
fn every_value_that_can_still_be_read_fits_its_new_type() {
    let retype = |kind| format!("{{op: update_data, name: x, element: {{type: {kind}}}}}");
    let mut run = Scenario::start("[{id: w, writes: [x]}, {id: r, reads: [x]}]");
    run.ok("activity.start w");
    run.ok("activity.save w {outputs: {x: 1}}");
    assert_eq!(run.in_the_way(&retype("string")), "w");
    run.work("w");
    assert_eq!(run.in_the_way(&retype("string")), "r -");
    run.change(&retype("float"));
    assert_eq!(run.inputs("r"), json!({ "x": 1.0 }));
    run.change_with(&retype("string"), json!({ "values": { "x": "one" } }));
    assert_eq!(run.inputs("r"), json!({ "x": "one" }));
}

#[test]
fn a_reopened_block_has_not_consumed_yet() {
    let mut run = Scenario::start(
        "{data: {x: {type: integer, default: 1}}, flow: [{id: s, type: scope, reads: [{data: x, consume: true}], flow: [a]},
            {id: last, reads: [{data: x, optional: true}]}]}",
    );
    run.work("a");
    run.change("{op: insert, node: {id: r, reads: [x]}, into: s}");
    assert_eq!(run.inputs("r"), json!({ "x": 1 }));
    run.change("{op: delete, node: r}");
    assert_eq!(run.inputs("last"), json!({ "x": null }));
}
