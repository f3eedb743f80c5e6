//! What the browser gateway needs of NATS beside requests to the engine.

use std::time::Duration;

use async_nats::{Message, Request, RequestErrorKind, Subscriber};
use futures_util::StreamExt;

use super::{Client, Code, Error, InstanceId, Refusal, to_bytes};
use crate::protocol::{BlobChunk, FormNotice, FormRequest, FormResponse, ReadBlob, Reply};

/// How long a component may take over one page.
const PAGE_PATIENCE: Duration = Duration::from_secs(30);

impl Client {
    /// The same connection, naming no caller.
    pub(crate) fn anonymous(&self) -> Self {
        Self {
            agent: None,
            token: None,
            ..self.unkeyed()
        }
    }

    pub(super) async fn listen(&self, subject: String) -> Result<Subscriber, Error> {
        let messages = self.nats.subscribe(subject).await;
        messages.map_err(|error| Error::Unreachable(error.to_string()))
    }

    pub(crate) async fn signals_of(
        &self,
        instance: InstanceId,
        node: &str,
    ) -> Result<Subscriber, Error> {
        self.listen(self.namespace.signal(instance, node)).await
    }

    /// A notice that is lost shows as a timeout.
    pub(crate) async fn notify_component(&self, name: &str, notice: &FormNotice) {
        if let Ok(body) = to_bytes(notice) {
            let _ = self
                .nats
                .publish(self.namespace.form(name, "notice"), body)
                .await;
        }
    }

    /// The blobs are the agent's, so the component cannot read them under its own name.
    async fn read_attachment(
        &self,
        request: &FormRequest,
        message: &Message,
    ) -> Result<BlobChunk, Refusal> {
        let wanted = serde_json::from_slice::<ReadBlob>(&message.payload).ok();
        let wanted = wanted.filter(|wanted| {
            request
                .files
                .iter()
                .any(|(_, file)| file.blob == wanted.blob)
        });
        let wanted = wanted.ok_or_else(|| {
            Code::NotFound
                .because("expected the arguments of `blob.read` for one of the request's files")
        })?;
        self.request(&wanted).await.map_err(|error| match error {
            Error::Refused(refusal) => refusal,
            other => Code::Unavailable.because(other.to_string()),
        })
    }

    /// It asks once: what a component does need not be safe to repeat.
    pub(crate) async fn ask_component(
        &self,
        name: &str,
        mut request: FormRequest,
    ) -> Result<FormResponse, Error> {
        let mut reads = None;
        if !request.files.is_empty() {
            let inbox = self.nats.new_inbox();
            reads = Some(self.listen(inbox.clone()).await?);
            request.attachments = Some(inbox);
        }
        let serve_reads = async {
            while let Some(reads) = &mut reads
                && let Some(message) = reads.next().await
            {
                let reply = Reply::from(self.read_attachment(&request, &message).await);
                // The gateway may publish requests, so it must not be made to reply to just anywhere.
                let inbox = message.reply.filter(|inbox| inbox.starts_with('_'));
                if let (Some(inbox), Ok(body)) = (inbox, to_bytes(&reply)) {
                    let _ = self.nats.publish(inbox, body).await;
                }
            }
            std::future::pending().await
        };
        let body = to_bytes(&request)?;
        let message = Request::new()
            .payload(body.clone())
            .timeout(Some(PAGE_PATIENCE));
        let reply = tokio::select! {
            reply = self.nats.send_request(self.namespace.form(name, "request"), message) => reply,
            never = serve_reads => never,
        };
        let reply = reply.map_err(|error| match error.kind() {
            RequestErrorKind::MaxPayloadExceeded => self.too_large(&body),
            RequestErrorKind::NoResponders => Error::Unreachable(format!(
                "the component `{name}`, which has this task's pages, is not running; load the page again once it is"
            )),
            _ => Error::Unreachable(format!("expected a page from the component `{name}`, but: {error}")),
        })?;
        serde_json::from_slice(&reply.payload).map_err(Error::unexpected)
    }
}
