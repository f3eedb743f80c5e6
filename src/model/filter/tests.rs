//! Every form of filter, on one object.

use serde_json::{Value, json};

use super::*;
use crate::model::parse;

fn object() -> Value {
    json!({
        "status": "running",
        "key": null,
        "started_at": "2027-03-01T10:00:00.5Z",
        "nodes": { "a": { "state": "completed" }, "b": { "state": "activated" } },
        "data": {
            "amount": 1200, "big": i64::MAX, "paid": false, "customer": "c-17", "note": "50%_Über\\",
            "department": "export", "kind": "euro", "tags": ["x", "urgent", "x"], "none": [],
            "lines": [{ "sku": "a", "n": 1 }, { "sku": "b", "n": 5 }],
            "scores": { "fraud": 0.7, "default": 0.1 },
            "listed": [{ "fraud": 0.1 }, { "de.fault": 0.9 }],
        },
    })
}

fn words(keys: Value) -> Vocabulary {
    Vocabulary {
        unit_parents: [
            ("export".into(), "sales".into()),
            ("sales".into(), "firm".into()),
        ]
        .into(),
        type_parents: [("euro".into(), "money".into())].into(),
        keys: parse::from_value(&keys).unwrap(),
    }
}

#[track_caller]
fn expect(words: &Vocabulary, written: Value, fits: bool) {
    let filter: Filter = parse::from_value(&written).unwrap();
    assert_eq!(filter.matches(&object(), words), fits, "{written}");
    assert_eq!(parse::from_value(&json!(filter)).as_ref(), Ok(&filter));
    let negated = Filter::Not(filter.into()).expanded(words);
    assert_eq!(
        negated.matches(
            &object(),
            &Vocabulary {
                keys: [].into(),
                ..words.clone()
            }
        ),
        !fits,
        "{written}"
    );
    assert!(!json!(negated).to_string().contains("detect"));
}

#[test]
fn comparisons() {
    for (path, op, value, fits) in [
        ("data.amount", "eq", json!(1200.0), true),
        ("data.amount", "eq", json!("1200"), false),
        ("data.amount", "ne", json!(1), true),
        ("data.amount", "ne", json!("1"), false),
        ("data.absent", "ne", json!(1), false),
        ("data.amount", "lt", json!(1200), false),
        ("data.amount", "le", json!(1200), true),
        ("data.amount", "gt", json!(1199.5), true),
        ("data.amount", "gt", json!(1200), false),
        ("data.amount", "ge", json!(1200), true),
        ("data.amount", "ge", json!("0"), false),
        ("data.big", "gt", json!(i64::MAX - 1), true),
        ("data.paid", "eq", json!(false), true),
        ("data.none", "eq", json!([]), true),
        ("status", "gt", json!("Z"), true),
        ("started_at", "gt", json!("2027-03-01T10:00:00Z"), true),
        (
            "started_at",
            "eq",
            json!("2027-03-01T12:00:00.5+02:00"),
            true,
        ),
        ("started_at", "lt", json!("2027-03-01"), false),
        ("status", "in", json!([1, "running"]), true),
        ("status", "in", json!([]), false),
        ("status", "like", json!("r_n%n%"), true),
        ("status", "like", json!("run"), false),
        ("status", "like", json!("running_"), false),
        ("status", "like", json!("r\\%"), false),
        ("data.note", "like", json!("50\\%\\__ber\\\\"), true),
        ("data.note", "like", json!("%über%"), false),
        ("data.note", "ilike", json!("%über%"), true),
        ("data.amount", "like", json!("%"), false),
        ("data.paid", "exists", Value::Null, true),
        ("key", "exists", json!(true), false),
        ("data.absent", "exists", json!(false), true),
        ("data.department", "is_a", json!("export"), true),
        ("data.department", "is_a", json!("firm"), true),
        ("data.kind", "is_a", json!("money"), true),
        ("data.kind", "is_a", json!("firm"), false),
        ("nodes.*.state", "eq", json!("activated"), true),
        ("nodes.*.state", "eq", json!("failed"), false),
        ("data.lines.*.n", "gt", json!(4), true),
        ("data.lines.0.n", "gt", json!(4), false),
        ("status.*", "exists", json!(true), false),
    ] {
        expect(
            &words(json!({})),
            json!({ "path": path, "op": op, "value": value }),
            fits,
        );
    }
}

#[test]
fn combinations_collections_and_positions() {
    let is = |value: &str| json!({ "op": "eq", "value": value });
    let (yes, no) = (json!({ "and": [] }), json!({ "or": [] }));
    let line = |sku: &str| json!({ "and": [{ "detect": { "sku": sku } }, { "path": "n", "op": "gt", "value": 4 }] });
    for (filter, fits) in [
        (json!({ "and": [yes, yes] }), true),
        (json!({ "and": [yes, no] }), false),
        (json!({ "or": [no, yes] }), true),
        (json!({ "not": yes }), false),
        (
            json!({ "path": "data.tags", "contains": is("urgent") }),
            true,
        ),
        (json!({ "path": "data.lines", "contains": line("b") }), true),
        (
            json!({ "path": "data.lines", "contains": line("a") }),
            false,
        ),
        (json!({ "path": "status", "contains": yes }), false),
        (
            json!({ "path": "data.tags", "contains_all": is("x") }),
            false,
        ),
        (
            json!({ "path": "nodes", "contains_all": { "path": "state", "op": "like", "value": "%ted" } }),
            true,
        ),
        (json!({ "path": "data.none", "contains_all": no }), true),
        (json!({ "path": "data.absent", "contains_all": yes }), false),
        (
            json!({ "path": "data.tags", "position": is("x"), "op": "eq", "value": 0 }),
            true,
        ),
        (
            json!({ "path": "data.tags", "position": is("x"), "op": "eq", "value": 2 }),
            false,
        ),
        (
            json!({ "path": "data.tags", "position": no, "op": "ne", "value": 0 }),
            false,
        ),
        (
            json!({ "path": "data.lines", "position": line("b"), "op": "gt", "position_of": yes }),
            true,
        ),
        (
            json!({ "path": "data.tags", "position": is("urgent"), "op": "lt", "position_of": is("x") }),
            false,
        ),
        (
            json!({ "path": "data.tags", "position": yes, "op": "ne", "position_of": no }),
            false,
        ),
    ] {
        expect(&words(json!({})), filter, fits);
    }
}

#[cfg(feature = "cli")]
#[test]
fn the_sample_keys_detect_what_they_say() {
    let mut sample: Value = toml::from_str(include_str!("../../../config/filters.toml")).unwrap();
    sample["keys"]["listed"] =
        json!({ "location": "data.listed", "check": "threshlist", "threshold": 0.5 });
    let words = words(sample["keys"].take());
    assert_eq!(DetectKey::check_all(&words.keys), Ok(()));
    for (key, passes, fails) in [
        ("status", json!("running"), json!("finished")),
        ("nodes.*.state", json!("completed"), json!("failed")),
        ("customer", json!("c-17"), json!("c-1")),
        ("amount", json!(1200), json!(1201)),
        ("amount", json!(5), json!(true)),
        ("department", json!("sales"), json!("import")),
        ("tag", json!("urgent"), json!("urge")),
        ("risk", json!("fraud"), json!("default")),
        ("cleared_of", json!("default"), json!("fraud")),
        ("cleared_of", json!("default"), json!("unscored")),
        ("listed", json!("de.fault"), json!("fraud")),
    ] {
        expect(&words, json!({ "detect": { key: passes } }), true);
        expect(&words, json!({ "detect": { key: fails } }), false);
        expect(
            &words,
            json!({ "detect": { key: passes, "data.paid": true } }),
            false,
        );
    }
}

#[test]
fn definitions_that_cannot_work_are_all_listed() {
    let words = words(json!({
        "fine": {},
        "a": { "check": "threshlist" },
        "b": { "keep_lower": true },
        "c": { "location": "/data/x" },
        "d.": {},
    }));
    let details = DetectKey::check_all(&words.keys)
        .unwrap_err()
        .details
        .unwrap();
    let problems = details["problems"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(problems.iter().map(|problem| &problem["name"])),
        ["a", "b", "c", "d."]
    );
}

#[test]
fn a_path_must_begin_with_a_field_of_the_object() {
    let words = words(json!({ "amount": { "location": "data.amount" } }));
    let check = |filter: Value, words: Option<&Vocabulary>| {
        let filter: Filter = parse::from_value(&json!({ "or": [{ "not": filter }] })).unwrap();
        filter
            .check_paths(&["status", "data"], words)
            .map_err(|refusal| refusal.message)
    };
    assert_eq!(
        check(
            json!({ "path": "data.l", "contains": { "path": "any", "op": "exists" } }),
            None
        ),
        Ok(())
    );
    assert_eq!(
        check(
            json!({ "detect": { "amount": 1, "status": "x" } }),
            Some(&words)
        ),
        Ok(())
    );
    assert_eq!(check(json!({ "detect": { "amuont": 1 } }), None), Ok(()));
    assert_eq!(
        check(json!({ "path": "stauts", "op": "exists" }), None).unwrap_err(),
        "at `filter.or[0].not.path`: expected a path that begins with one of status, data, but found `stauts`; did you mean `status`?"
    );
    let unknown = check(json!({ "detect": { "amuont": 1 } }), Some(&words)).unwrap_err();
    assert!(
        unknown.starts_with("at `filter.or[0].not.detect.amuont`")
            && unknown.ends_with("`amount`?"),
        "{unknown}"
    );
}

#[test]
fn a_malformed_or_oversized_filter_is_refused() {
    let term = json!({ "path": "a", "op": "exists" });
    let deep = (0..16).fold(term.clone(), |inner, _| json!({ "not": inner }));
    let keys: serde_json::Map<_, _> = (0..201).map(|n| (format!("k{n}"), 1.into())).collect();
    for (filter, code, reason) in [
        (json!({}), Code::InvalidRequest, "expected one of"),
        (
            json!({ "and": [], "or": [] }),
            Code::InvalidRequest,
            "a mix",
        ),
        (
            json!({ "path": "a", "detect": {} }),
            Code::InvalidRequest,
            "a mix",
        ),
        (
            json!({ "detect": { "a": null } }),
            Code::InvalidRequest,
            "null",
        ),
        (
            json!({ "not": { "path": "a", "op": "in", "value": 1 } }),
            Code::InvalidRequest,
            "at `not`",
        ),
        (
            json!({ "path": "a", "op": "eq" }),
            Code::InvalidRequest,
            "use `exists`",
        ),
        (
            json!({ "path": "a", "op": "lt", "value": true }),
            Code::InvalidRequest,
            "a number or a string",
        ),
        (
            json!({ "and": vec![term; 201] }),
            Code::TooLarge,
            "200 terms",
        ),
        (json!({ "detect": keys }), Code::TooLarge, "200 terms"),
        (deep, Code::TooLarge, "16 levels"),
    ] {
        let refusal = parse::from_value::<Filter>(&filter).unwrap_err();
        assert!(
            refusal.code == code && refusal.message.contains(reason),
            "{refusal}"
        );
    }
}
