//! `leader`: a lease that one worker holds at a time.

use std::time::Duration;

use uuid::Uuid;

use super::{Db, Result};

impl Db {
    /// Takes or renews the lease, and says whether this worker has it. No time gives it up.
    pub async fn lead(&mut self, worker: Uuid, time: Duration) -> Result<bool> {
        let led = sqlx::query("UPDATE leader SET worker = $1, until = clock() + $2 WHERE worker = $1 OR until <= clock()")
            .bind(worker)
            .bind(time.as_micros() as i64)
            .execute(self.pg())
            .await?;
        Ok(led.rows_affected() > 0)
    }
}
