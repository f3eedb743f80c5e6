//! `filter.define`.

use crate::model::filter::DetectKey;
use crate::model::{Refusal, json_size};
use crate::protocol::{DefineFilterKeys, FilterKeys};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Write;
use crate::worker::fit::PAGE_BYTES;
use crate::worker::txn::Txn;

impl Write for DefineFilterKeys {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<FilterKeys> {
        let mut keys = txn.org().vocabulary.keys.clone();
        for (name, key) in &self.keys {
            keys.remove(name);
            keys.extend(key.clone().map(|key| (name.clone(), key)));
        }
        DetectKey::check_all(&keys)?;
        Refusal::at_most(
            "bytes in all keys of `detect`",
            PAGE_BYTES,
            json_size(&keys),
        )?;
        if keys != txn.org().vocabulary.keys {
            txn.db.put_filter_keys(&keys).await?;
        }
        Ok(FilterKeys { keys })
    }
}
