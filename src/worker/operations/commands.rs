//! What was answered, and what was refused on a stream.

use serde_json::Value;

use crate::model::{Code, excerpt};
use crate::protocol::{GetCommand, ListRejected, Page, Rejected, Reply, page_size, read_cursor};
use crate::worker::Done;
use crate::worker::call::{Call, internal};
use crate::worker::dispatch::Read;
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

impl Read for GetCommand {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Reply<Value>> {
        let record = txn.db.record(Call::key_id(&call.agent, &self.key)).await?.ok_or_else(|| {
            Code::NotFound.because(format!(
                "`{}` has no stored reply under the key `{}`; the command has not been handled yet, or was long ago",
                call.agent,
                excerpt(&self.key)
            ))
        })?;
        Ok(serde_json::from_str(&record.reply).map_err(internal)?)
    }
}

impl Read for ListRejected {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<Page<Rejected>> {
        let (limit, after) = (page_size(self.limit)?, read_cursor(self.cursor.as_deref())?);
        let rows = txn.db.rejected(after.unwrap_or(0), limit + 1).await?;
        Ok(PageSize::page(rows, limit))
    }
}
