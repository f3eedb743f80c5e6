//! A request for a custom activity's page, and its response.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;

use super::operations::values;
use super::{
    Client, Context, Error, Failure, FileValue, Refusal, read, to_bytes, to_json, unwrap_reply,
};
use crate::protocol::{BlobChunk, FormAction, FormEvent, FormRequest, FormResponse, ReadBlob};

/// What a [`Component`](super::Component) is asked for.
pub struct PageRequest {
    pub(super) client: Client,
    pub(super) message: FormRequest,
}

impl PageRequest {
    pub fn event(&self) -> FormEvent {
        self.message.event
    }

    /// The task's inputs, and the outputs and state that were saved so far.
    pub fn context(&self) -> &Context {
        &self.message.context
    }

    /// Who is signed in.
    pub fn agent(&self) -> &str {
        &self.message.agent
    }

    /// The browser's language.
    pub fn locale(&self) -> &str {
        &self.message.locale
    }

    pub fn method(&self) -> &str {
        &self.message.method
    }

    /// What follows the session's link: `save` for `<form action="save">`.
    pub fn path(&self) -> &str {
        &self.message.path
    }

    /// Every value of a field, from the query and then from the form.
    pub fn fields<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let all = self.message.query.iter().chain(&self.message.fields);
        all.filter(move |(each, _)| each == name)
            .map(|(_, value)| value.as_str())
    }

    /// The first value of a field.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields(name).next()
    }

    /// A field's attachments. Each can be written to a `file` output as it is.
    pub fn files<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a FileValue> {
        let all = self.message.files.iter();
        all.filter(move |(each, _)| each == name)
            .map(|(_, file)| file)
    }

    /// A body that is no form, such as JSON.
    pub fn body(&self) -> Option<&str> {
        self.message.body.as_deref()
    }

    /// With [`FormEvent::Refused`]: why the engine has refused the first response.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.message.refusal.as_ref()
    }

    /// The content of one of this request's attachments.
    pub async fn read(&self, file: &FileValue) -> Result<Vec<u8>, Error> {
        let subject = self.message.attachments.as_ref();
        let subject = subject.ok_or_else(|| {
            Error::Invalid("expected a request with attachments, but this one has none".to_owned())
        })?;
        let (mut content, mut offset) = (Vec::new(), Some(0));
        while offset.is_some() {
            let wanted = to_bytes(&ReadBlob {
                blob: file.blob,
                offset,
                length: None,
            })?;
            let reply = self.client.nats.request(subject.clone(), wanted).await;
            let reply = reply.map_err(|error| {
                Error::Unreachable(format!("expected a chunk from the gateway, but: {error}"))
            })?;
            let chunk: BlobChunk = read(unwrap_reply(&reply.payload)?)?;
            content.extend(STANDARD.decode(chunk.data).map_err(Error::unexpected)?);
            offset = chunk.next;
        }
        Ok(content)
    }
}

/// What the browser gets, and what the gateway does with the task. The default has no content,
/// which for `Refused` and `Ended` means the gateway's own page.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PageResponse(pub(super) FormResponse);

impl PageResponse {
    /// Escape what users have written: the gateway sandboxes the page, but does not alter it.
    pub fn html(page: impl Into<String>) -> Self {
        Self(FormResponse {
            body: Some(page.into()),
            ..FormResponse::default()
        })
    }

    /// Any other content that fits a NATS message.
    pub fn bytes(media_type: &str, content: impl AsRef<[u8]>) -> Self {
        Self(FormResponse {
            media_type: Some(media_type.to_owned()),
            data: Some(STANDARD.encode(content)),
            ..FormResponse::default()
        })
    }

    /// A file of any size that the agent may read, such as an input.
    pub fn file(file: &FileValue) -> Self {
        Self(FormResponse {
            media_type: Some(file.media_type.clone()),
            blob: Some(file.blob),
            ..FormResponse::default()
        })
    }

    /// Another HTTP status than 200.
    pub fn status(mut self, status: u16) -> Self {
        self.0.status = Some(status);
        self
    }

    /// Also saves outputs and the component's state. `()` stands for none.
    pub fn save(mut self, outputs: impl Serialize, state: impl Serialize) -> Result<Self, Error> {
        self.0.outputs = values(&outputs)?;
        self.0.state = Some(to_json(&state)?).filter(|state| !state.is_null());
        Ok(self)
    }

    fn then(action: FormAction) -> Self {
        Self(FormResponse {
            then: Some(action),
            ..FormResponse::default()
        })
    }

    /// Completes the task. The component is then asked again, with `Ended` or `Refused`.
    pub fn complete(outputs: impl Serialize) -> Result<Self, Error> {
        Self::then(FormAction::Complete).save(outputs, ())
    }

    /// Suspends the task. Add [`PageResponse::save`] to keep more than was saved.
    pub fn suspend() -> Self {
        Self::then(FormAction::Suspend)
    }

    /// Drops what was saved, and offers the task again.
    pub fn reset() -> Self {
        Self::then(FormAction::Reset)
    }

    /// Fails the task.
    pub fn fail(error: Failure) -> Self {
        let mut response = Self::then(FormAction::Fail);
        response.0.error = Some(error);
        response
    }
}
