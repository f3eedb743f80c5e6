//! Messages between the browser gateway and a component that supplies a task's own pages.

use serde_json::Value;
use uuid::Uuid;

use super::Context;
use crate::model::{Failure, FileValue, InstanceId, Refusal, Values};

words! {
    /// Why a component is asked for a page.
    FormEvent {
        /// The initial content: a plain `GET` of the session's link.
        #[default]
        Open,
        /// Any other request under that link.
        Request,
        /// The same request again, because the engine has refused what its response asked for.
        Refused,
        /// The final response: the task is completed, and the context has its outputs.
        Ended,
    }
}

words! {
    /// How a response ends the session.
    FormAction {
        #[default]
        Complete,
        Suspend,
        Reset,
        Fail,
    }
}

words! {
    Visibility {
        #[default]
        Open,
        Closed,
    }
}

results! {
    /// A browser's request, as the gateway relays it.
    pub struct FormRequest {
        pub event: FormEvent,
        /// Without the session: it is the gateway that acts on the task, as the agent.
        pub context: Context,
        pub agent: String,
        /// The browser's language.
        pub locale: String,
        pub method: String,
        /// What follows the session's link, without a `/` at its start.
        pub path: String,
        /// Names and values in their order. A name may repeat.
        #[serde(default)]
        pub query: Vec<(String, String)>,
        /// The same for a URL-encoded or multipart form.
        #[serde(default)]
        pub fields: Vec<(String, String)>,
        /// The form's attachments by field name, stored as the agent's blobs.
        #[serde(default)]
        pub files: Vec<(String, FileValue)>,
        /// A body that is no form, such as JSON.
        pub body: Option<String>,
        /// A subject that answers `blob.read` for `files`, until the response is sent.
        pub attachments: Option<String>,
        /// With `refused`: why.
        pub refusal: Option<Refusal>,
    }

    /// What the browser gets, and what becomes of the task. The content is `body`, `data` or `blob`.
    #[derive(Default)]
    #[serde(default)]
    pub struct FormResponse {
        /// 200 by default.
        pub status: Option<u16>,
        /// HTML in UTF-8 by default.
        pub media_type: Option<String>,
        pub body: Option<String>,
        /// In base64.
        pub data: Option<String>,
        /// One that the agent may read.
        pub blob: Option<Uuid>,
        /// Saved, or with `complete` written.
        pub outputs: Values,
        /// The component's own JSON, which comes back in the context.
        pub state: Option<Value>,
        /// If it succeeds, the browser gets the final page in place of the content.
        pub then: Option<FormAction>,
        /// With `fail`: why.
        pub error: Option<Failure>,
    }

    /// Published with each keep-alive of a task's window, and when the gateway ends its session.
    pub struct FormNotice {
        pub instance: InstanceId,
        pub node: String,
        pub iteration: u32,
        pub window: Visibility,
    }
}

impl FormResponse {
    pub(crate) fn has_content(&self) -> bool {
        self.body.is_some() || self.data.is_some() || self.blob.is_some()
    }
}
