//! Order and decisions stand.

use serde_json::json;

use crate::engine::tests::Scenario;
use crate::protocol::NodeState::*;
use crate::protocol::Status;

const TWO: &str =
    "[{id: p, type: parallel, branches: [{id: one, flow: [l]}, {id: two, flow: [r]}]}, last]";

#[test]
fn a_branch_that_waits_at_the_join_takes_up_an_insert() {
    let mut run = Scenario::start(TWO);
    run.work("l");
    run.change("{op: insert, node: extra, into: one}");
    run.work("r");
    assert_eq!(run.open(), "extra");
    run.change("{op: delete, node: extra}");
    assert_eq!(run.open(), "last");
}

#[test]
fn an_insert_reopens_a_completed_block_until_something_after_it_starts() {
    let mut run = Scenario::start(TWO);
    run.work("l r");
    run.change("{op: add_branch, node: p, branch: {id: three, flow: [extra]}}");
    assert_eq!((&*run.open(), run.state("p")), ("extra", Running));
    run.work("extra");
    run.ok("activity.start last");
    assert_eq!(
        run.in_the_way("{op: insert, node: late, into: one}"),
        "last"
    );
}

#[test]
fn a_sync_edge_must_have_held_so_far() {
    let mut run = Scenario::start(TWO);
    run.change("{op: add_sync, from: l, to: r}");
    assert_eq!(run.open(), "l");
    run.change("{op: remove_sync, from: l, to: r}");
    run.work("r l");
    assert_eq!(run.in_the_way("{op: add_sync, from: l, to: r}"), "r");
    run.change("{op: add_sync, from: r, to: l}");
}

#[test]
fn what_has_run_in_order_may_be_put_in_parallel_or_in_a_loop() {
    let mut run = Scenario::start("[a, b, c, d]");
    run.work("a b");
    run.ok("activity.start c");
    run.change("{op: parallelize, first: a, last: b, id: both}");
    assert_eq!(run.state("both"), Completed);
    assert_eq!(
        run.in_the_way("{op: wrap, first: both, last: both, id: l, until: 'true'}"),
        "c"
    );
    run.change("{op: wrap, first: both, last: c, id: l, until: 'false'}");
    run.work("c");
    assert_eq!(run.open(), "a b");
}

const CHOICE: &str = "{data: {x: {type: integer, default: 2}}, flow: [{id: c, type: choice, branches: [
    {id: one, when: x == 1, flow: [a]}, {id: two, when: x == 2, flow: [b]}, {id: rest, flow: []}]}, last]}";

#[test]
fn an_insert_into_a_skipped_branch_is_skipped() {
    let mut run = Scenario::start(CHOICE);
    run.work("b");
    run.ok("activity.start last");
    run.change("{op: insert, node: extra, before: a}");
    assert_eq!((&*run.open(), run.state("extra")), ("last", Skipped));
    run.change("{op: move, node: a, after: last}");
    assert_eq!(run.in_the_way("{op: move, node: last, into: one}"), "last");
    run.work("last");
    assert_eq!(run.open(), "a");
}

#[test]
fn a_choice_that_was_made_stands() {
    let mut run = Scenario::start(CHOICE);
    for change in [
        "{op: remove_branch, branch: two}",
        "{op: update, node: two, set: {when: x > 1}}",
        "{op: update, node: one, set: {when: x == 2}}",
        "{op: update_data, name: x, element: {type: integer, default: 1}}",
        "{op: insert, node: first, before: c}",
        "{op: delete, node: c}",
    ] {
        assert_eq!(run.in_the_way(change), "c", "{change}");
    }
    run.change("[{op: add_branch, node: c, branch: {id: three, when: 'true', flow: [n]}}, {op: remove_branch, branch: one}]");
    assert_eq!((&*run.open(), run.state("n")), ("b", Skipped));
}

#[test]
fn a_new_conditional_branch_of_an_open_parallel_is_decided_now() {
    let mut run = Scenario::start(TWO);
    run.ok("activity.start l");
    run.change_with(
        "[{op: add_branch, node: p, branch: {id: in, when: done, flow: [taken]}}, {op: update, node: two, set: {when: '!done'}}]",
        json!({ "values": { "done": true } }),
    );
    assert_eq!((&*run.open(), run.state("r")), ("l taken", Skipped));
    assert_eq!(
        run.in_the_way("{op: update, node: one, set: {when: 'true'}}"),
        "l"
    );
    assert_eq!(
        run.in_the_way("{op: update, node: two, set: {when: null}}"),
        "p"
    );
}

#[test]
fn an_open_race_takes_new_rivals_and_a_won_one_stands() {
    let timer = |id, time| {
        format!(
            "{{op: add_branch, node: r, branch: {{id: {id}_branch, flow: [{{id: {id}, type: timer, duration: {time}}}]}}}}"
        )
    };
    let mut run = Scenario::start("[{id: r, type: race, branches: [{id: one, flow: [a]}]}, last]");
    run.change(&timer("hour", "PT1H"));
    run.wait("PT1H");
    assert_eq!(run.in_the_way(&timer("minute", "PT1M")), "r");
    assert_eq!(
        run.in_the_way("{op: remove_branch, branch: hour_branch}"),
        "hour r"
    );
    run.change(&timer("day", "P1D"));
    assert_eq!((&*run.open(), run.state("day")), ("last", Skipped));
}

const LOOP: &str = "[{id: l, type: loop, until: done, flow: [a, {id: b, writes: [done]}]}, last]";

#[test]
fn only_the_current_pass_of_a_loop_counts() {
    let mut run = Scenario::start(LOOP);
    run.work("a");
    assert_eq!(run.in_the_way("{op: replace, node: a, with: other}"), "a");
    run.complete("b", json!({ "done": false }));
    run.change(
        "[{op: replace, node: a, with: other}, {op: update, node: l, set: {until: '!done'}}]",
    );
    assert_eq!(run.in_the_way("{op: insert, node: first, before: l}"), "l");
    run.work("other");
    assert_eq!(run.ok("activity.start b")["iteration"], 2);
    run.complete("b", json!({ "done": false }));
    assert_eq!(run.open(), "last");
}

#[test]
fn a_loop_that_was_left_is_not_entered_again() {
    let mut run = Scenario::start(LOOP);
    run.work("a");
    run.complete("b", json!({ "done": true }));
    assert_eq!(
        run.in_the_way("{op: update, node: l, set: {until: 'false'}}"),
        "l"
    );
    assert_eq!(
        run.in_the_way("{op: insert, node: {id: n, writes: [done]}, into: l}"),
        "l"
    );
    run.change_with(
        "{op: insert, node: n, into: l}",
        json!({ "values": { "done": false } }),
    );
    run.work("n");
    assert_eq!(run.open(), "last");
}

#[test]
fn the_condition_of_a_loop_that_has_failed_can_be_mended() {
    for (field, broken) in [
        ("while", "true"),
        ("while", "1 / x == 1"),
        ("until", "1 / x == 1"),
    ] {
        let mut run = Scenario::start(&format!(
            "{{data: {{x: {{type: integer, default: 0}}}}, flow: [{{id: l, type: loop, {field}: '{broken}', flow: []}}]}}"
        ));
        assert_eq!(run.state("l"), Failed);
        run.change(&format!(
            "{{op: update, node: l, set: {{{field}: '{}'}}}}",
            field == "until"
        ));
        assert_eq!(run.status(), Status::Finished);
    }
}

const SCOPE: &str =
    "[{id: s, type: scope, flow: [a, b], catch: [{id: any, error: '*', flow: [mend]}]}, last]";

#[test]
fn an_open_scope_takes_new_catches_whose_timeouts_count_from_its_entry() {
    let mut run = Scenario::start(SCOPE);
    run.ok("activity.start a");
    run.wait("PT30M");
    run.change_with(
        "{op: update, node: s, set: {catch: [{id: slow, timeout: PT1H}, {id: stop, event: e, key: x}]}}",
        json!({ "values": { "x": 5 } }),
    );
    assert_eq!(run.derived().waits[0].key.as_deref(), Some("5"));
    run.wait("PT30M");
    assert_eq!((&*run.open(), run.state("a")), ("last", Cancelled));
}

#[test]
fn a_catch_that_has_fired_stands() {
    let mut run = Scenario::start(SCOPE);
    run.work("a");
    run.ok("activity.start b");
    run.ok("activity.fail b {error: {code: e}}");
    for change in [
        "{op: remove_branch, branch: any}",
        "{op: update, node: any, set: {error: e}}",
        "{op: update, node: s, set: {catch: [{id: any, error: '*'}, {id: closer, error: e}]}}",
    ] {
        assert_eq!(run.in_the_way(change), "s", "{change}");
    }
    assert_eq!(run.in_the_way("{op: insert, node: n, before: a}"), "a");
    run.change("[{op: insert, node: n, before: b}, {op: insert, node: first, before: mend}]");
    assert_eq!((&*run.open(), run.state("n")), ("first", Skipped));
}

#[test]
fn a_new_scope_catches_an_incident_inside_it() {
    let mut run = Scenario::start("[a]");
    run.ok("activity.start a");
    run.ok("activity.fail a {error: {code: e}}");
    run.change("{op: replace, node: a, with: {id: s, type: scope, flow: [a], catch: [{id: c, error: e, flow: [mend]}]}}");
    assert_eq!(run.open(), "mend");
}
