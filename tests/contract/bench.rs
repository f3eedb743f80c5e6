//! `anabranch bench`, at a size that only shows that it works.

use futures_util::TryStreamExt;

use crate::support::*;

#[tokio::test]
async fn every_scenario_gives_figures_and_leaves_nothing_behind() {
    let engine = Engine::without_workers().await;
    for scenario in
        "seq5 accepted steady stored tasks web events fanout loop check migration".split(' ')
    {
        let arguments = [
            "bench",
            scenario,
            "--json",
            "--scale=0.02",
            "--seconds=0.2",
            "--in-flight=8",
            "--on-database",
            &engine.database_url,
        ];
        let figures = engine.cli(&arguments).await.exits(0).json();
        let is_measured = |figure: &Value| figure["value"].as_f64() > Some(0.0);
        assert!(
            list(&figures).iter().any(is_measured),
            "{scenario}: {figures:#}"
        );
    }
    let schemas = sqlx::query("SELECT FROM pg_namespace WHERE nspname LIKE 'bench%'");
    assert_eq!(
        schemas
            .fetch_all(&mut engine.database().await)
            .await
            .unwrap()
            .len(),
        0
    );
    let streams: Vec<String> = engine
        .jetstream()
        .stream_names()
        .try_collect()
        .await
        .unwrap();
    assert!(
        !streams.iter().any(|name| name.starts_with("bench")),
        "{streams:?}"
    );
}
