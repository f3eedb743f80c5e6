//! Requests and results about blobs: large values, moved in chunks.

use uuid::Uuid;

/// The most that one `blob.read` returns. As base64 it fits one NATS message.
pub const CHUNK_BYTES: usize = 512 * 1024;

requests! {
    pub struct WriteBlob {
        /// Absent for the first chunk.
        pub blob: Option<Uuid>,
        /// Where the chunk begins. By default, at the end. A chunk sent again changes nothing.
        pub offset: Option<u64>,
        /// In base64.
        pub data: String,
    }

    pub struct FinishBlob {
        pub blob: Uuid,
        /// The size that it must have.
        pub size: Option<u64>,
    }

    pub struct ReadBlob {
        pub blob: Uuid,
        pub offset: Option<u64>,
        /// At most 512 KiB, which is the default.
        pub length: Option<u64>,
    }
}

results! {
    pub struct BlobInfo {
        pub blob: Uuid,
        /// In bytes, so far.
        pub size: u64,
    }

    pub struct BlobChunk {
        /// In base64.
        pub data: String,
        /// Of the whole blob.
        pub size: u64,
        /// The `offset` of the rest. Null at the end.
        pub next: Option<u64>,
    }
}
