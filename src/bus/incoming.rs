//! A message that has come in, by any way.

use async_nats::HeaderMap;
use bytes::Bytes;

use crate::model::Time;

#[derive(Clone)]
pub struct Incoming {
    pub subject: String,
    pub body: Bytes,
    /// Of a request.
    pub reply_to: Option<String>,
    /// Of a message from a stream.
    pub origin: Option<Origin>,
    headers: Option<HeaderMap>,
}

/// Where and when a stream stored a message.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub sequence: u64,
    pub at: Time,
}

impl Incoming {
    pub(super) fn new(message: async_nats::Message, origin: Option<Origin>) -> Self {
        Self {
            subject: message.subject.to_string(),
            body: message.payload,
            reply_to: message
                .reply
                .filter(|_| origin.is_none())
                .map(|inbox| inbox.to_string()),
            origin,
            headers: message.headers,
        }
    }

    /// Names are matched without regard to case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.as_ref()?.iter();
        let (_, values) =
            headers.find(|(own, _)| AsRef::<str>::as_ref(own).eq_ignore_ascii_case(name))?;
        values.first().map(|value| value.as_str())
    }

    /// The subject after the namespace, the version and the way in.
    pub fn name(&self) -> &str {
        self.subject.splitn(4, '.').nth(3).unwrap_or_default()
    }
}
