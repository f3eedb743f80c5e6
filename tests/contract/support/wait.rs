//! Waiting on conditions.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long anything may take before a test fails. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(45);

/// Polls until `probe` gives `Ok`. Its last `Err` explains a failure.
pub async fn eventually<T>(mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match probe().await {
            Ok(found) => return found,
            Err(why) if Instant::now() > deadline => panic!("waited in vain: {why}"),
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

/// Polls until `probe` gives `expected`.
pub async fn until<T: PartialEq + Debug>(expected: T, mut probe: impl AsyncFnMut() -> T) {
    eventually(async || match probe().await {
        found if found == expected => Ok(()),
        found => Err(format!("expected {expected:?}, but found {found:?}")),
    })
    .await;
}

/// Awaits something that must not hang.
pub async fn within<T>(what: &str, future: impl IntoFuture<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, future).await;
    outcome.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}
