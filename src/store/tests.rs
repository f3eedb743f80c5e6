//! Every statement in this folder, planned while the tables are empty. A worker keeps such a plan
//! when they fill up.

use std::collections::HashMap;
use std::path::Path;

use serde_json::Value;
use sqlx::{AssertSqlSafe, Row};

use super::Store;
use crate::cli::servers::Servers;

/// The tables that grow with the number of instances or commands.
const LARGE: &str = "instances journal parts listings terms commands outbox mail undo waits \
    kept_events work_items news blobs blob_chunks blob_uses archiving rejected amendments move_results chains";

pub async fn private_store() -> (Servers, Store) {
    let servers = Servers::temporary().unwrap();
    let store = Store::new(&servers.postgres.url, &Default::default()).unwrap();
    store.migrate().await.unwrap();
    (servers, store)
}

fn statements(path: &Path) -> Vec<String> {
    if path.is_dir() {
        let files = path.read_dir().unwrap().map(|file| file.unwrap().path());
        return files.flat_map(|file| statements(&file)).collect();
    }
    let is_sql = |text: &&str| {
        let verbs = ["SELECT ", "WITH ", "INSERT ", "UPDATE ", "DELETE "];
        verbs.iter().any(|verb| text.starts_with(verb)) && !path.ends_with("tests.rs")
    };
    let code = std::fs::read_to_string(path).unwrap();
    let found = code.split('"').filter(is_sql);
    found.map(|sql| sql.replace("{prefix}", "")).collect()
}

/// The large tables that a plan reads whole. `leading` has the first column of each index.
fn scans(plan: &Value, is_limited: bool, leading: &HashMap<String, String>) -> Vec<String> {
    let text = |field: &str| plan[field].as_str().unwrap_or_default();
    let table = text("Relation Name").trim_start_matches("archived_");
    let is_keyed = match leading.get(text("Index Name")) {
        Some(column) => text("Index Cond").contains(&format!("({column} ")),
        None => text("Node Type") != "Seq Scan",
    };
    let is_first_rows = is_limited && plan["Index Name"].is_string() && plan["Filter"].is_null();
    let is_whole = !is_keyed && !is_first_rows && LARGE.split(' ').any(|large| large == table);
    let is_limited = match text("Node Type") {
        "LockRows" => is_limited,
        other => other == "Limit",
    };
    let below = plan["Plans"].as_array().into_iter().flatten();
    let below = below.flat_map(|plan| scans(plan, is_limited, leading));
    below.chain(is_whole.then(|| table.to_owned())).collect()
}

#[tokio::test]
async fn no_statement_reads_a_large_table_whole() {
    let (_servers, store) = private_store().await;
    let mut db = store.plain().await.unwrap();
    let mut run = async |sql: String| sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(db.pg()).await;
    run("VACUUM ANALYZE".to_owned()).await.unwrap();
    let indexes =
        "SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid, 1, true) FROM pg_index";
    let indexes = run(indexes.to_owned()).await.unwrap();
    let leading = indexes.iter().map(|row| (row.get(0), row.get(1))).collect();

    let all = statements(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/store"));
    let (mut faults, mut unplanned) = (Vec::new(), Vec::new());
    for (n, sql) in all.iter().enumerate() {
        // A few are put together as they run, or need to be told their parameters' types.
        if let Err(error) = run(format!("PREPARE s{n} AS {sql}")).await {
            unplanned.push(format!("{error}: {sql}"));
            continue;
        }
        let count = (1..100).rfind(|n| sql.contains(&format!("${n}")));
        let arguments = count.map(|count| format!("({})", vec!["NULL"; count].join(", ")));
        let explain = format!(
            "EXPLAIN (FORMAT JSON) EXECUTE s{n}{}",
            arguments.unwrap_or_default()
        );
        let plan: Value = run(explain).await.unwrap()[0].get(0);
        let tables = scans(&plan[0]["Plan"], false, &leading);
        faults.extend((!tables.is_empty()).then(|| format!("all of {tables:?} in: {sql}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
    assert!(
        unplanned.len() * 10 < all.len(),
        "{}",
        unplanned.join("\n\n")
    );
}
