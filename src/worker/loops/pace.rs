//! Keeps housekeeping to a small share of the database's time.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::POLL;

const LONGEST_REST: Duration = Duration::from_secs(600);

/// One pass over some rows, in batches.
pub struct Pace {
    began: Instant,
    /// The time of the batches that found nothing to do.
    in_vain: Duration,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            in_vain: Duration::ZERO,
        }
    }

    /// After a batch that dealt with `rows`, rests for as long as it took.
    pub async fn after_batch(&mut self, rows: usize) {
        let took = self.began.elapsed();
        if rows == 0 {
            self.in_vain += took;
        }
        sleep(took).await;
        self.began = Instant::now();
    }

    /// The longer a pass has looked in vain, the later comes the next.
    pub async fn after_pass(self) {
        sleep((self.in_vain * 50).clamp(POLL, LONGEST_REST)).await;
    }
}
