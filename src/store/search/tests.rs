//! The SQL and the index against the evaluator: random filters on random instances, on real Postgres.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use super::*;

use crate::engine::tests::{Scenario, template};
use crate::model::parse::from_value;
use crate::protocol::Mode;
use crate::store::tests::private_store;
use crate::testing::seeds;

const TEMPLATE: &str = "
title: '{a}'
data:
  a: { type: json, input: true, optional: true, public: true }
  b: { type: json, input: true, optional: true, public: true }
  c: { type: json, input: true, optional: true, output: true }
flow: [{ id: t, type: task }]";

/// Makes up values and filters. Unless it is `awkward`, SQL alone must get them right.
struct Maker {
    rng: Rng,
    awkward: bool,
}

impl Maker {
    fn pick(&mut self, plain: Value, awkward: Value) -> Value {
        let from = if self.awkward && self.rng.u8(..3) == 0 {
            awkward
        } else {
            plain
        };
        self.rng.choice(from.as_array().unwrap()).unwrap().clone()
    }

    fn text(&mut self) -> Value {
        self.pick(
            json!([
                "",
                "a",
                "A",
                "ab",
                "a%",
                "a\\",
                "1",
                "'",
                "north",
                "sales",
                "Zürich",
                "🌊",
                "\u{FFFD}",
                "2027-03-01T00:00:00Z",
                "2027-03-01T00:00:00.5Z",
                "2027-03-01T00:00:01Z",
                "2027-03"
            ]),
            json!([
                "a\0",
                "İ",
                "\u{212A}",
                "ZÜRICH",
                "2027-03-01",
                "2027-02-30T00:00:00Z",
                "2027-03-01T01:00:00+01:00",
                "2027-03-01T00:00:00.50Z",
                "a".repeat(398),
                "a".repeat(399)
            ]),
        )
    }

    fn number(&mut self) -> Value {
        self.pick(
            json!([0, -0.0, 1, 1.0, 2, -1, 0.1, 0.7, 1e-300, (1_u64 << 53) - 1]),
            json!([
                1_u64 << 53,
                (1_u64 << 53) + 1,
                2_f64.powi(53),
                u64::MAX,
                1e300
            ]),
        )
    }

    fn value(&mut self, depth: u8) -> Value {
        let count = self.rng.usize(..4);
        match self.rng.u8(..if depth == 0 { 6 } else { 11 }) {
            0..3 => self.text(),
            3..5 => self.number(),
            5 => self
                .rng
                .choice([json!(true), json!(false), Value::Null])
                .unwrap(),
            6..9 => (0..count).map(|_| self.value(depth - 1)).collect(),
            _ => (0..count)
                .map(|_| (self.part(), self.value(depth - 1)))
                .collect(),
        }
    }

    fn part(&mut self) -> String {
        let part = self.pick(
            json!(["*", "*", "a", "a", "0", "1", "-1", "+1", "\""]),
            json!(["\0"]),
        );
        part.as_str().unwrap().to_owned()
    }

    fn path(&mut self, is_top: bool) -> String {
        let first = is_top.then(|| {
            let plain = json!([
                "data.a",
                "data.a",
                "data.a",
                "data.b",
                "data.*",
                "data",
                "outputs.c",
                "title",
                "key"
            ]);
            self.pick(plain, json!(["nodes"]))
                .as_str()
                .unwrap()
                .to_owned()
        });
        let rest = (0..self.rng.usize(..4).saturating_sub(1)).map(|_| self.part());
        first.into_iter().chain(rest).collect::<Vec<_>>().join(".")
    }

    fn comparison(&mut self, path: String, is_position: bool) -> Value {
        let plain = json!([
            "eq", "eq", "ne", "lt", "le", "gt", "ge", "in", "like", "exists", "is_a"
        ]);
        let op = self.pick(plain, json!(["ilike"]));
        let value = match op.as_str().unwrap() {
            "exists" => self.rng.bool().into(),
            "in" => (0..self.rng.usize(..5)).map(|_| self.value(1)).collect(),
            "is_a" => self.text(),
            "like" | "ilike" => self.pick(
                json!([
                    "%", "a%", "_", "%\\%", "a\\", "%\\\\", "Z_rich", "%_%:00Z", "\\a"
                ]),
                json!(["zü%", "k", "i%", "a\0"]),
            ),
            _ if is_position => self.rng.u8(..3).into(),
            "eq" | "ne" => Some(self.value(1))
                .filter(|v| !v.is_null())
                .unwrap_or(json!([])),
            _ if self.rng.bool() => self.number(),
            // Any spelling of a date may be asked for.
            _ => self
                .rng
                .bool()
                .then(|| self.text())
                .unwrap_or(json!("2027-03-01")),
        };
        json!({ "path": path, "op": op, "value": value })
    }

    fn on_a_field(&mut self) -> Value {
        let (path, op, value) = match self.rng.u8(..6) {
            0 => (
                "status",
                "in",
                json!(["aborted", self.pick(json!(["running", 1]), json!([""]))]),
            ),
            1 => (
                "template",
                "like",
                self.pick(
                    json!(["p@%", "p@1", "p@1%", "p@2", "p@_", "_@%", "%p@%", "q@%"]),
                    json!(["\\p@%"]),
                ),
            ),
            2 => (
                "template",
                "eq",
                json!(self.rng.choice(["p@1", "p@1/c", "p"])),
            ),
            3 => ("initiator", "eq", json!(self.rng.choice(["bob", "system"]))),
            4 => ("error.code", "exists", self.rng.bool().into()),
            _ => (
                "incidents",
                self.rng.choice(["eq", "ne", "gt", "ge"]).unwrap(),
                self.rng.i8(-1..2).into(),
            ),
        };
        json!({ "path": path, "op": op, "value": value })
    }

    fn filter(&mut self, depth: u8, is_top: bool) -> Value {
        let (path, count) = (self.path(is_top), self.rng.usize(..4));
        let mut inner = |is_top| self.filter(depth.saturating_sub(1), is_top);
        match if depth == 0 {
            0
        } else {
            count * 3 + path.len() % 3
        } {
            1 | 10 => json!({ "not": inner(is_top) }),
            2 => json!({ "and": [inner(is_top), inner(is_top)] }),
            3 => json!({ "or": [inner(is_top), inner(is_top)] }),
            4 => json!({ "path": path, "contains": inner(false) }),
            5 => json!({ "path": path, "contains_all": inner(false) }),
            form @ (6 | 7) => {
                let (first, other) = (inner(false), inner(false));
                let mut filter = self.comparison(path, true);
                filter["position"] = first;
                if form == 7 {
                    (filter["position_of"], filter["value"]) = (other, Value::Null);
                }
                filter
            }
            8 if is_top => {
                let key = self
                    .rng
                    .choice(["equal", "class", "geq", "contains", "threshlist"]);
                json!({ "detect": { key.unwrap(): self.text() } })
            }
            9 if is_top => self.on_a_field(),
            _ => self.comparison(path, false),
        }
    }

    /// An instance's facts, and what `instance.get` says of it.
    fn instance(&mut self, id: InstanceId) -> (Listing, Value) {
        let mut run = Scenario::new();
        let inputs = json!({ "a": self.value(2), "b": self.value(1), "c": self.value(2) });
        run.launch(template(TEMPLATE), inputs, Mode::Production)
            .unwrap();
        match self.rng.u8(..4) {
            0 => drop(run.ok("instance.abort {error: {code: gone}}")),
            1 => drop([
                run.ok("activity.start t"),
                run.ok("activity.fail t {error: {code: x}}"),
            ]),
            _ => {}
        }
        let (mut instance, mut info) = (run.instance(), run.info());
        (instance.id, info["instance"], info["key"]) = (id, json!(id), self.text());
        instance.key = info["key"].as_str().map(str::to_owned);
        (Listing::of(&instance, &run.plan()), info)
    }
}

fn words() -> Vocabulary {
    let key = |check| json!({ "location": "data.a", "check": check });
    let mut keys =
        Value::from_iter(["equal", "class", "geq", "contains", "threshlist"].map(|c| (c, key(c))));
    keys["threshlist"]["threshold"] = json!(0.7);
    Vocabulary {
        unit_parents: [("north".to_owned(), "sales".to_owned())].into(),
        type_parents: [
            ("a\0".to_owned(), "a".to_owned()),
            ("ab".to_owned(), "a".to_owned()),
        ]
        .into(),
        keys: from_value(&keys).unwrap(),
    }
}

#[tokio::test]
async fn sql_and_the_index_agree_with_the_evaluator() {
    let (_servers, store) = private_store().await;
    let maker = |seed: u64| Maker {
        rng: Rng::with_seed(seed),
        awkward: seed % 2 == 1,
    };
    let ids = Vec::from_iter((1..=200).map(|n| InstanceId(Uuid::from_u128(n))));
    let made = (0..).zip(&ids).map(|(seed, id)| maker(seed).instance(*id));
    let (listings, infos): (Vec<_>, Vec<_>) =
        made.map(|(facts, info)| ((None, facts), info)).unzip();
    let mut db = store.plain().await.unwrap();
    db.write_listings(&listings).await.unwrap();
    let rows = "INSERT INTO archived_instances SELECT id, NULL, '' FROM listings";
    sqlx::raw_sql(rows).execute(db.pg()).await.unwrap();

    let (words, mut telling, mut led) = (words(), 0, 0);
    let versions = |name: &str| Vec::from_iter((name == "p").then(|| "p@1".parse().unwrap()));
    for seed in seeds(600) {
        let mut maker = maker(1_000 + seed);
        let written = maker.filter(seed as u8 / 2 % 4, true);
        let filter: Filter = from_value(&written).unwrap();
        let sieve = Sieve::of(Some(&filter), &words);
        let mut once = store.begin().await.unwrap();
        let sifted = once.sift(Shelf::Both, &sieve, &ids, ids.len()).await;
        let sifted = sifted
            .unwrap_or_else(|error| panic!("{written}: {error}"))
            .unwrap();

        let mut fitting = BTreeSet::new();
        for (n, (id, info)) in ids.iter().zip(&infos).enumerate() {
            let fits = filter.matches(info, &words);
            fitting.extend(fits.then_some(*id));
            match sifted
                .iter()
                .find(|row| row.id == *id)
                .map(|row| row.fits_surely)
            {
                Some(false) => assert!(
                    maker.awkward
                        || n % 2 == 1
                        || (info["ended_at"].is_null() && written.to_string().contains("outputs")),
                    "SQL left {written} open on {info}"
                ),
                verdict => assert_eq!(verdict.is_some(), fits, "{written} on {info}"),
            }
        }
        telling += u64::from((1..ids.len()).contains(&fitting.len()));

        for lead in Lead::all_of(&filter.expanded(&words), &versions) {
            led += u64::from(!fitting.is_empty());
            let (mut missed, mut after, lead) = (fitting.clone(), None, [lead]);
            loop {
                let window = db.window(Shelf::Live, &lead, after, 30).await.unwrap();
                missed.retain(|id| !window.ids.contains(id));
                after = window.until;
                if after.is_none() {
                    break;
                }
            }
            assert!(
                missed.is_empty(),
                "the index misses {missed:?} for {written}"
            );
        }
    }
    let tried = seeds(600).end;
    assert!(
        telling > tried / 3 && led > tried / 40,
        "of {tried} filters, {telling} told instances apart and {led} used the index"
    );
}
