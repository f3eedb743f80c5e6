//! What a job's handler is given, and how it fails.

use std::ops::Deref;

use serde::Serialize;
use tokio::sync::{Mutex, mpsc};

use super::operations::session;
use super::{Client, DataError, Error, Failure};
use crate::model::limits;
use crate::protocol::{AnswerSignal, Context, SignalMessage};

/// One job in hand. It dereferences to its [`Context`], which has the typed inputs.
pub struct Job {
    pub(super) client: Client,
    pub(super) context: Context,
    pub(super) signals: Mutex<mpsc::UnboundedReceiver<SignalMessage>>,
}

impl Deref for Job {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Job {
    /// The runner's client, for blobs and any other operation.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Stores outputs and state, from which a later attempt starts.
    pub async fn save(&self, outputs: impl Serialize, state: impl Serialize) -> Result<(), Error> {
        self.client.save(self, outputs, state).await
    }

    /// Stores outputs and state and ends the session, as a `Suspend` signal asks. Whatever the
    /// handler returns after this is dropped.
    pub async fn suspend(
        &self,
        outputs: impl Serialize,
        state: impl Serialize,
    ) -> Result<(), Error> {
        self.client.suspend(self, outputs, state).await
    }

    /// Waits for the next signal; safe in `select!`. `Kill` means that the session has ended, for
    /// whatever reason. A direct job gets no signals.
    pub async fn signal(&self) -> SignalMessage {
        match self.signals.lock().await.recv().await {
            Some(signal) => signal,
            None => std::future::pending().await,
        }
    }

    /// Accepts or declines a signal other than `Kill`.
    pub async fn answer(&self, signal: &SignalMessage, accepted: bool) -> Result<(), Error> {
        let answer = AnswerSignal {
            session: session(self)?.clone(),
            signal_id: signal.signal_id,
            accepted,
        };
        self.client.request(&answer).await.map(drop)
    }
}

/// Why a handler failed. The job is tried again while it has attempts left, unless this is
/// [`permanent`](JobError::permanent).
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {}", failure.code, failure.message)]
pub struct JobError {
    pub(super) failure: Failure,
    pub(super) retry: bool,
}

impl JobError {
    /// `code` is what a `scope` catches. Text past the engine's limits is cut off.
    pub fn new(code: &str, message: impl ToString) -> Self {
        let cut = |text: &str, bytes| text[..text.floor_char_boundary(bytes)].to_owned();
        let failure = Failure::new(
            cut(code, 200),
            cut(&message.to_string(), limits::TEXT_BYTES),
        );
        Self {
            failure,
            retry: true,
        }
    }

    /// Says that another attempt would fail in the same way.
    #[must_use]
    pub fn permanent(self) -> Self {
        Self {
            retry: false,
            ..self
        }
    }
}

impl From<DataError> for JobError {
    fn from(error: DataError) -> Self {
        Self::new("service.bad_input", error).permanent()
    }
}

impl From<Error> for JobError {
    fn from(error: Error) -> Self {
        match error {
            Error::Data(error) => error.into(),
            error => Self::new("service.request", error),
        }
    }
}
