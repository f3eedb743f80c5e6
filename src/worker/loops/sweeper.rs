//! Picks up the messages and letters that the worker that committed them has not seen through.

use std::sync::Arc;

use super::POLL;
use crate::worker::batch::Wake;
use crate::worker::{Done, Worker, outbox};

const ROWS: usize = 16;
const LETTERS: usize = 100;

pub async fn run(worker: Arc<Worker>) -> Done {
    loop {
        let mut db = worker.store.plain().await?;
        let recipients = db.claim_mail(LETTERS).await?;
        let rows = if worker.bus.is_connected() {
            db.claim_outbox(ROWS).await?
        } else {
            Vec::new()
        };
        drop(db);
        let is_all = rows.len() < ROWS && recipients.len() < LETTERS;
        for (id, messages) in rows {
            match messages.read() {
                Ok(messages) => outbox::send(&worker, id, messages).await,
                Err(error) => tracing::error!("row {id} of the outbox: {error}"),
            }
        }
        worker
            .queue
            .submit_all(recipients.into_iter().map(Wake::ForMail))
            .await?;
        if is_all {
            tokio::time::sleep(POLL).await;
        }
    }
}
