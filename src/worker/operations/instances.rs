//! Reading one instance.

use crate::protocol::{GetInstance, InstanceInfo, Operation};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Read;
use crate::worker::txn::Txn;

impl Read for GetInstance {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<InstanceInfo> {
        let instance = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        txn.view(&instance, &call.agent, |run| {
            run.info(self.locale.as_deref())
        })
        .await
    }
}
