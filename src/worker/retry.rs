//! When to try again. The only user of `backoff`, which is no longer maintained.

use std::fmt::Display;
use std::time::Duration;

use backoff::backoff::Backoff;
use backoff::{ExponentialBackoff, ExponentialBackoffBuilder};
use tokio::time::{Instant, sleep};

use super::Trouble;
use crate::store::{CONNECTIONS, Error};

/// Pauses that grow, with some chance in them, and never end.
pub struct Pauses(ExponentialBackoff);

impl Pauses {
    fn between(first: Duration, longest: Duration) -> Self {
        let mut builder = ExponentialBackoffBuilder::new();
        builder
            .with_initial_interval(first)
            .with_max_interval(longest)
            .with_max_elapsed_time(None);
        Self(builder.build())
    }

    /// For a server that is away.
    pub fn patient() -> Self {
        Self::between(Duration::from_millis(100), Duration::from_secs(2))
    }

    async fn pause(&mut self) {
        sleep(self.0.next_backoff().unwrap_or_default()).await;
    }

    pub async fn after(&mut self, what: &str, error: &(impl Display + Sync)) {
        tracing::warn!("{what}: {error}");
        self.pause().await;
    }
}

/// The tries of one transaction, for which a caller is waiting.
pub struct Tries {
    began: Instant,
    count: u32,
    pauses: Pauses,
}

impl Tries {
    pub fn new() -> Self {
        let pauses = Pauses::between(Duration::from_micros(500), Duration::from_millis(20));
        Self {
            began: Instant::now(),
            count: 0,
            pauses,
        }
    }

    /// Whether another try is worth it, after a pause.
    pub async fn again(&mut self, trouble: &Trouble) -> bool {
        self.count += 1;
        let worth = match trouble {
            Trouble::Store(Error::Race(_)) => self.count <= 30,
            // After a restart of Postgres, each connection in the pool fails once.
            Trouble::Store(Error::Away(_)) => {
                self.count <= CONNECTIONS && self.began.elapsed() < Duration::from_secs(1)
            }
            _ => false,
        };
        if worth {
            tracing::debug!("trying again: {trouble}");
            if self.count > 1 {
                self.pauses.pause().await;
            }
        }
        worth
    }
}
