//! `anabranch bench`: workloads that check their results, each on workers and a namespace of its own.

mod events;
mod jobs;
mod load;
mod people;
mod shapes;
mod stage;
mod stock;
mod web;

use clap::{Args, ValueEnum};
use serde::Serialize;

use super::exit::{Exit, Outcome};
use super::output;
use super::servers::Servers;
use super::settings::Common;
use super::worker::Signals;
use crate::link::Link;
use stage::Stage;

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
enum Scenario {
    /// Five jobs in a row, each done directly
    Seq5,
    /// The same, with each job accepted first
    Accepted,
    /// Tasks pushed to subscribed agents, a large role, and a long worklist
    Tasks,
    /// The browser gateway: a long worklist as a page, and many kept live
    Web,
    /// Events for waiting instances, and waits for kept events
    Events,
    /// A `for_each`, and aborting one
    Fanout,
    /// Early and late passes of a long loop
    Loop,
    /// Checking a template of 5,000 nodes
    Check,
    /// Migrating instances beside other work
    Migration,
    /// Searches and seq5 with many instances stored
    Stored,
    /// seq5 for a long time
    Steady,
}

#[derive(Args)]
pub struct Bench {
    /// What to measure [default: everything]
    scenarios: Vec<Scenario>,

    /// The share of the full sizes, in percent. At 100 there are a million instances, and `steady` takes ten minutes
    #[arg(long, value_name = "PERCENT", default_value_t = 2.0)]
    scale: f64,

    /// The length of each timed run
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,

    /// How many instances or requests are under way at once
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u16).range(1..=2_048))]
    in_flight: u16,

    /// How many workers to start on this machine
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=32))]
    workers: u8,

    /// Measure this database and the NATS of --nats-url [default: temporary servers]
    #[arg(long, value_name = "URL")]
    on_database: Option<String>,
}

#[derive(Serialize)]
struct Figure {
    scenario: Scenario,
    name: String,
    value: f64,
    unit: &'static str,
}

impl Scenario {
    async fn run(self, stage: &Stage<'_>) -> Outcome {
        match self {
            Self::Seq5 => jobs::seq5(stage, true).await,
            Self::Accepted => jobs::seq5(stage, false).await,
            Self::Tasks => people::run(stage).await,
            Self::Web => web::run(stage).await,
            Self::Events => events::run(stage).await,
            Self::Fanout => shapes::fan_out(stage).await,
            Self::Loop => shapes::long_loop(stage).await,
            Self::Check => shapes::check(stage).await,
            Self::Migration => stock::migration(stage).await,
            Self::Stored => stock::stored(stage).await,
            Self::Steady => jobs::steady(stage).await,
        }
    }
}

impl Bench {
    pub async fn run(self, common: &Common) -> Outcome {
        if !(0.01..=100.0).contains(&self.scale) || !(0.1..=3_600.0).contains(&self.seconds) {
            return Err(Exit::usage(
                "expected a --scale from 0.01 to 100, and --seconds from 0.1 to 3600",
            ));
        }
        if cfg!(debug_assertions) {
            output::note(
                "warning: this is a debug build, which is many times slower than a release build",
            );
        }
        let mut signals = Signals::catch()?;
        let chosen = if self.scenarios.is_empty() {
            Scenario::value_variants()
        } else {
            &self.scenarios
        };
        let mut figures = Vec::new();
        for &scenario in chosen {
            let (link, database, _servers) = match &self.on_database {
                Some(database) => (
                    common.link(common.nats_url.as_deref()),
                    database.clone(),
                    None,
                ),
                None => {
                    let servers = Servers::temporary().map_err(Exit::failed)?;
                    (
                        Link::to(&servers.nats.url),
                        servers.postgres.url.clone(),
                        Some(servers),
                    )
                }
            };
            let stage = Stage::new(&self, scenario, link, database, common.json).await?;
            let outcome = tokio::select! {
                outcome = async { stage.ready().await?; scenario.run(&stage).await } => outcome,
                () = signals.next() => Err(Exit::failed("interrupted")),
            };
            let cleared = stage.clear().await;
            outcome?;
            figures.extend(cleared?);
        }
        if common.json {
            output::json(&figures)
        } else {
            Ok(())
        }
    }
}
