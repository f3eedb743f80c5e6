//! Every operation, as each kind of caller. `access.txt` says what to expect.

use std::collections::BTreeSet;

use crate::support::*;

const CALLERS: [&str; 5] = ["anonymous", "stranger", "performer", "supervisor", "admin"];
/// A private value of every instance.
const PRIVATE: &str = "for your eyes only";

/// Each line's operation, the least caller who gets in, and its arguments.
fn expectations() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    let lines = include_str!("access.txt").lines();
    lines
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| {
            let (op, rest) = line.split_once(' ').unwrap();
            let (least, arguments) = rest.trim_start().split_once(' ').unwrap();
            (op, least, arguments.trim_start())
        })
}

/// `schemas/` follows from the operation table, and a unit test keeps it so.
#[test]
fn every_operation_has_an_expectation() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/schemas/operations"));
    let names = folder
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    let table: BTreeSet<_> = names
        .filter_map(|name| Some(name.strip_suffix(".request.json")?.to_owned()))
        .collect();
    let expected: BTreeSet<_> = expectations().map(|(op, ..)| op.to_owned()).collect();
    let odd: Vec<_> = table.symmetric_difference(&expected).collect();
    assert!(
        odd.is_empty(),
        "give each operation a line in tests/contract/access.txt: {odd:?}"
    );
}

struct Stage {
    engine: Engine,
    admin: Caller,
    performer: Caller,
}

impl Stage {
    async fn new() -> Self {
        let engine = Engine::guarded(&[("ANABRANCH_JWT_SECRET", SECRET)]).await;
        let agents = json!([
            { "id": "performer", "roles": ["clerk"] },
            { "id": "supervisor" },
            { "id": "admin", "roles": ["admin"] },
            { "id": "colleague", "roles": ["other"] },
        ]);
        let root = engine.bearer(&token("root"));
        root.call("org.put", json!({ "agents": agents })).await;
        let asked = task("asked").with(json!({ "assign": { "role": "other" } }));
        let nodes = [task("a"), task("offered"), asked, job("j")];
        let flows = nodes.map(|node| vec![node.with(json!({ "reads": ["x"] }))]);
        let main = template(&["x string input"], [block("all", "parallel", flows)]);
        for title in ["first", "second"] {
            let fields = json!({ "title": title, "supervisor": { "agent": "supervisor" } });
            root.deploy(main.clone().with(fields)).await;
        }
        root.deploy(json!({ "name": "spare", "flow": [] })).await;
        let performer = engine.bearer(&token("performer"));
        Self {
            engine,
            admin: root,
            performer,
        }
    }

    /// The arguments for a new instance, and its id.
    async fn fill(&self, op: &str, arguments: &str) -> (Value, String) {
        let instance = self.admin.launch(json!({ "x": PRIVATE })).await;
        let context = self.performer.begin(&instance, "a").await;
        if op == "activity.reply" {
            let question = json!({ "to": { "agent": "performer" }, "question": "q" });
            let colleague = self.engine.bearer(&token("colleague"));
            colleague
                .call(
                    "activity.enquire",
                    activity(&instance, "asked").with(question),
                )
                .await;
        }
        let mut arguments = arguments
            .replace("$instance", &format!("'{instance}'"))
            .replace("$session", &context["session"].to_string())
            .replace("$none", "'00000000-0000-4000-8000-000000000000'");
        if arguments.contains("$migration") {
            let versions = json!({ "from": "p@1", "to": "p@2" });
            let started = self.admin.call("migration.start", versions).await;
            arguments = arguments.replace("$migration", &started["migration"].to_string());
        }
        if arguments.contains("$job") {
            let subject = self.engine.subject("job");
            let (job, _) = self
                .engine
                .hears(&subject, json!({ "instance": instance }))
                .await;
            arguments = arguments.replace("$job", &job["session"].to_string());
        }
        (serde_saphyr::from_str(&arguments).unwrap(), instance)
    }

    fn caller(&self, name: &str) -> Caller {
        // In `jwt` mode this header must count for nothing.
        let pretender = self.engine.by("root");
        match name {
            "anonymous" => pretender,
            name => pretender.bearer(&token(name)),
        }
    }
}

#[tokio::test]
async fn only_those_get_in_who_should() {
    let (stage, mut faults) = (Stage::new().await, Vec::new());
    for (op, least, written) in expectations() {
        let rank = |name: &str| {
            CALLERS
                .iter()
                .position(|caller| *caller == name)
                .expect(name)
        };
        let is_let_in = |name: &str| match least {
            "holder" => name == "performer",
            least => rank(name) >= rank(least),
        };
        let (mut arguments, mut instance) = stage.fill(op, written).await;
        let (let_in, kept_out): (Vec<_>, Vec<_>) =
            CALLERS.into_iter().partition(|name| is_let_in(name));
        for name in kept_out.into_iter().chain(let_in) {
            let reply = stage.caller(name).send(op, arguments.to_string()).await;
            let (code, said) = (
                reply["error"]["code"].as_str().unwrap_or("ok"),
                reply.to_string(),
            );
            let is_right = match code {
                "unauthenticated" => name == "anonymous" && !is_let_in(name),
                "forbidden" | "wrong_agent" => name != "anonymous" && !is_let_in(name),
                "invalid_request" | "internal" | "unavailable" => false,
                _ => is_let_in(name),
            };
            let is_told = said.contains(PRIVATE) || (code == "ok" && said.contains(&instance));
            if !is_right || (is_told && (name == "stranger" || !is_let_in(name))) {
                faults.push(format!("{op} {written} as {name}: {said:.300}"));
            }
            if code == "ok" && written.contains('$') && name != "admin" {
                (arguments, instance) = stage.fill(op, written).await;
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[tokio::test]
async fn the_queue_is_no_way_around() {
    let stage = Stage::new().await;
    for (op, least, written) in expectations().filter(|(_, least, _)| !CALLERS[..2].contains(least))
    {
        let (arguments, _) = stage.fill(op, written).await;
        let anonymous = stage.caller("anonymous").queue(op, arguments.clone()).await;
        let stranger = stage.caller("stranger").queue(op, arguments).await;
        assert_eq!(anonymous.await["error"]["code"], "unauthenticated", "{op}");
        let error = stranger.await["error"].take();
        let only_reads = text(&error["message"]).contains("only reads");
        let is_denied = ["forbidden", "wrong_agent"].contains(&text(&error["code"]));
        assert!(is_denied || only_reads, "{op} takes {least}, but: {error}");
    }
}
