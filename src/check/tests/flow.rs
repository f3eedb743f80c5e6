//! Findings about order and the flow of data.

use super::*;

#[test]
fn a_sync_edge_supplies_only_from_a_node_that_cannot_be_skipped() {
    let maybe = |node| block("c", "choice", json!([[node], []]));
    let par = |flows| json!([block("par", "parallel", flows)]);
    let missing = ["unsupplied_read at flow[0].branches[1].flow[0]"];
    expect(
        synced(par(json!([[writer("w")], [reader("r")]])), &[]),
        &missing,
    );
    expect(
        synced(par(json!([[writer("w")], [reader("r")]])), &[("w", "r")]),
        &[],
    );
    expect(
        synced(
            par(json!([[maybe(writer("w"))], [reader("r")]])),
            &[("w", "r")],
        ),
        &missing,
    );
    // The order holds through a skipped node.
    expect(
        synced(
            par(json!([[writer("w")], [maybe(idle("m")), reader("r")]])),
            &[("w", "m")],
        ),
        &[],
    );
    expect(
        synced(
            par(json!([[writer("w"), maybe(idle("m"))], [reader("r")]])),
            &[("m", "r")],
        ),
        &[],
    );
}

#[test]
fn sync_edges_decide_whether_a_consume_or_a_write_comes_last() {
    let flow = json!([
        writer("first"),
        block("par", "parallel", json!([[writer("w")], [consumer("eat")]])),
        reader("r")
    ]);
    expect(synced(flow.clone(), &[("eat", "w")]), &[]);
    expect(
        synced(flow, &[("w", "eat")]),
        &["unsupplied_read at flow[2]"],
    );
}

#[test]
fn each_bad_sync_edge_is_found() {
    let repeat = json!({ "id": "l", "type": "loop", "until": "flag", "flow": [idle("inner")] });
    let race = block(
        "race",
        "race",
        json!([[{ "id": "t", "type": "timer", "duration": "PT1S" }]]),
    );
    let flow = json!([block(
        "par",
        "parallel",
        json!([[idle("a"), idle("b")], [repeat, race]])
    )]);
    for (from, to) in [
        ("a", "b"),
        ("a", "a"),
        ("par", "a"),
        ("a", "par"),
        ("a", "inner"),
        ("inner", "a"),
        ("a", "t"),
    ] {
        expect(
            synced(flow.clone(), &[(from, to)]),
            &["sync_misplaced at sync[0]"],
        );
    }
    expect(
        synced(
            flow.clone(),
            &[("a", "l"), ("a", "race"), ("t", "b"), ("t", "b")],
        ),
        &[],
    );
    expect(
        synced(flow.clone(), &[("a", "par_1")]),
        &["unknown_node at sync[0]"],
    );
    expect(
        synced(flow, &[("b", "l"), ("t", "a"), ("race", "b")]),
        &["sync_cycle at sync[1]", "sync_cycle at sync[2]"],
    );
}

#[test]
fn a_missing_value_comes_with_a_path() {
    let message = |flow| {
        check(&template(json!({ "flow": flow })), &Links::default())
            .findings
            .remove(0)
            .message
    };
    let inner = block("d", "choice", json!([[writer("v")], []]));
    let repeat =
        |test: &str, node| json!({ "id": "l", "type": "loop", test: "flag", "flow": [node] });
    let scope = |node| json!({ "id": "s", "type": "scope", "flow": [node], "catch": [{ "id": "oops", "error": "*" }] });
    for (flow, path) in [
        (
            json!([
                block("c", "choice", json!([[writer("w")], [inner]])),
                reader("r")
            ]),
            "when `c` takes the branch `c_1` and `d` takes the branch `d_1`, nothing has written it",
        ),
        (
            json!([repeat("while", writer("w")), reader("r")]),
            "when `l` makes no pass,",
        ),
        (
            json!([scope(writer("w")), reader("r")]),
            "when the catch `oops` of `s` fires,",
        ),
        (
            json!([writer("w"), repeat("until", consumer("r"))]),
            "`r` has consumed it in an earlier pass of `l`",
        ),
        (
            json!([
                writer("w"),
                block("c", "choice", json!([[consumer("eat")], [writer("v")]])),
                reader("r")
            ]),
            "when `c` takes the branch `c_0`, `eat` has consumed it",
        ),
        (
            json!([
                job(
                    "w",
                    json!({ "writes": [{ "data": "x", "optional": true }] })
                ),
                reader("r")
            ]),
            "`w` leaves out its optional write",
        ),
        (
            json!([block(
                "par",
                "parallel",
                json!([[reader("r")], [writer("w")]])
            )]),
            "`w` writes it in a parallel branch",
        ),
    ] {
        let message = message(flow);
        assert!(message.contains(path), "{message}");
    }
}
