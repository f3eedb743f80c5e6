//! Blobs, a chunk at a time.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use uuid::Uuid;

use crate::model::{Code, Refusal, limits};
use crate::protocol::{BlobChunk, BlobInfo, CHUNK_BYTES, FinishBlob, ReadBlob, WriteBlob};
use crate::store::Blob;
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::{Read, Write};
use crate::worker::txn::Txn;

/// One that exists and one that is hidden look the same.
fn not_found(id: Uuid) -> Refusal {
    Code::NotFound.because(format!(
        "there is no blob {id} that you uploaded or may read"
    ))
}

async fn own_blob(txn: &mut Txn, id: Uuid, call: &Call) -> Done<Blob> {
    let blob = txn.db.blob(id, true).await?;
    Ok(blob
        .filter(|blob| blob.owner.as_deref() == Some(&call.agent))
        .ok_or_else(|| not_found(id))?)
}

impl Write for WriteBlob {
    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<BlobInfo> {
        let data = STANDARD.decode(&self.data).map_err(|error| {
            Code::InvalidRequest.because(format!("at `data`: expected base64, but: {error}"))
        })?;
        let mut blob = match self.blob {
            Some(id) => own_blob(txn, id, call).await?,
            None => Blob {
                id: Uuid::new_v4(),
                size: 0,
                finished: false,
                owner: Some(call.agent.to_string()),
            },
        };
        if blob.finished {
            return Err(Code::InvalidState
                .because("expected an open blob, but this one is finished; begin a new one")
                .into());
        }
        let offset = self.offset.unwrap_or(blob.size);
        let end = offset.saturating_add(data.len() as u64);
        if end > limits::BLOB_BYTES {
            return Err(Refusal::too_large("bytes in a blob", limits::BLOB_BYTES, end).into());
        }
        let Some(known) = blob.size.checked_sub(offset) else {
            let message = format!(
                "at `offset`: expected at most {}, the blob's size so far, but found {offset}",
                blob.size
            );
            return Err(Code::InvalidRequest.because(message).into());
        };
        let (again, new) = data.split_at(data.len().min(known as usize));
        if !again.is_empty() && txn.db.blob_bytes(blob.id, offset, again.len()).await? != again {
            let message = format!(
                "expected the bytes that the blob has at {offset} already, but found others"
            );
            return Err(Code::Conflict.because(message).into());
        }
        blob.size += new.len() as u64;
        txn.db.put_blob(&blob, new).await?;
        Ok(BlobInfo {
            blob: blob.id,
            size: blob.size,
        })
    }
}

impl Write for FinishBlob {
    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<BlobInfo> {
        let blob = Blob {
            finished: true,
            ..own_blob(txn, self.blob, call).await?
        };
        if let Some(size) = self.size.filter(|size| *size != blob.size) {
            let message = format!(
                "expected a blob of {size} bytes, but it has {}; write the rest first",
                blob.size
            );
            return Err(Code::InvalidState.because(message).into());
        }
        txn.db.put_blob(&blob, &[]).await?;
        Ok(BlobInfo {
            blob: blob.id,
            size: blob.size,
        })
    }
}

impl Read for ReadBlob {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<BlobChunk> {
        let blob = txn
            .readable_blob(self.blob, &call.agent)
            .await?
            .ok_or_else(|| not_found(self.blob))?;
        let offset = self.offset.unwrap_or(0);
        if offset > blob.size {
            let message = format!(
                "at `offset`: expected at most {}, the blob's size, but found {offset}",
                blob.size
            );
            return Err(Code::InvalidRequest.because(message).into());
        }
        // Base64 adds a third.
        let most = CHUNK_BYTES.min(txn.worker.bus.room() / 3 * 2) as u64;
        let length = self.length.unwrap_or(most).min(most);
        let bytes = txn.db.blob_bytes(blob.id, offset, length as usize).await?;
        let end = offset + bytes.len() as u64;
        Ok(BlobChunk {
            data: STANDARD.encode(bytes),
            size: blob.size,
            next: (end < blob.size).then_some(end),
        })
    }
}
