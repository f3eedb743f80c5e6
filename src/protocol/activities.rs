//! Requests, results and messages about tasks and jobs.

use serde_json::Value;
use uuid::Uuid;

use super::{Mode, Omitted};
use crate::model::{Failure, Id, InstanceId, Period, Refusal, Rule, Time, Values};

/// The right to work on an activity. Opaque, and hidden from `Debug`.
#[derive(
    Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
#[serde(transparent)]
pub struct Session(pub(crate) String);

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Session(..)")
    }
}

words! {
    /// What a running activity is asked to do.
    Signal {
        #[default]
        Suspend,
        Close,
        Reset,
        /// The session has ended already.
        Kill,
        Custom,
    }
}

/// Declares requests that name an activity.
macro_rules! on_activity {
    ($($(#[$doc:meta])* $name:ident { $($fields:tt)* })*) => {
        requests! {$(
            $(#[$doc])*
            pub struct $name {
                pub instance: InstanceId,
                pub node: Id,
                /// Makes a request that was meant for an earlier pass `invalid_state`.
                pub iteration: Option<u32>,
                $($fields)*
            }
        )*}
    };
}

on_activity! {
    /// A node of an instance.
    ActivityRef {}
    Claim {}
    Release {}
    StartActivity {}
    ResumeActivity {}
    RetryActivity {}
    SendSignal {
        pub signal: Signal,
        /// What a `custom` signal means.
        pub code: Option<Value>,
    }
    Delegate {
        pub to: Rule,
        pub comment: Option<String>,
    }
    DelegateBack {
        /// Not needed: it goes back to whoever delegated it last.
        pub to: Option<Rule>,
        pub comment: Option<String>,
    }
    Enquire {
        pub to: Rule,
        pub question: String,
    }
    ReplyToEnquiry {
        pub reply: Option<String>,
    }
}

requests! {
    pub struct Accept {
        /// Of a published job.
        pub session: Session,
    }

    /// Give `instance` and `node`, or `activities`, or `session`.
    pub struct GetContext {
        pub instance: Option<InstanceId>,
        pub node: Option<Id>,
        /// May be that of an earlier, completed pass.
        pub iteration: Option<u32>,
        pub activities: Option<Vec<ActivityRef>>,
        pub session: Option<Session>,
    }

    pub struct Save {
        pub session: Session,
        /// Merged over what was saved before. Null unwrites one.
        #[serde(default)]
        pub outputs: Values,
        /// The application's own JSON.
        pub state: Option<Value>,
        /// A name to come back to. A name used again is overwritten.
        pub savepoint: Option<String>,
    }

    pub struct SuspendActivity {
        pub session: Session,
        #[serde(default)]
        pub outputs: Values,
        pub state: Option<Value>,
        pub savepoint: Option<String>,
    }

    pub struct GetSavepoints {
        pub session: Session,
        /// By default, the latest.
        pub savepoint: Option<String>,
    }

    pub struct Complete {
        pub session: Session,
        /// Merged over what was saved.
        #[serde(default)]
        pub outputs: Values,
    }

    pub struct Reset {
        pub session: Session,
        /// The savepoint to go back to. Without it, all saved work is dropped.
        pub to: Option<String>,
    }

    pub struct Fail {
        pub session: Session,
        pub error: Failure,
        /// Whether a job that has attempts left is tried again. True by default.
        pub retry: Option<bool>,
    }

    pub struct Heartbeat {
        pub session: Session,
    }

    pub struct AnswerSignal {
        pub session: Session,
        pub signal_id: Uuid,
        pub accepted: bool,
    }
}

results! {
    /// All that is needed to work on an activity. A job's message is one of these.
    pub struct Context {
        /// New for every start, resume and attempt.
        pub session: Option<Session>,
        /// The same across attempts, for making side effects idempotent.
        pub activity: Uuid,
        pub instance: InstanceId,
        pub template: String,
        pub key: Option<String>,
        pub node: String,
        pub iteration: u32,
        pub attempt: u32,
        pub mode: Mode,
        /// Every input parameter, null where unwritten.
        #[serde(default)]
        pub inputs: Values,
        /// What was saved so far.
        #[serde(default)]
        pub outputs: Values,
        /// The public data as this node sees it.
        #[serde(default)]
        pub public: Values,
        pub parameters: Parameters,
        #[serde(default)]
        pub config: Value,
        /// Whether it carries on from earlier work.
        pub resumed: bool,
        /// The name of the latest savepoint.
        pub savepoint: Option<String>,
        /// The application's JSON from the latest savepoint.
        #[serde(default)]
        pub state: Value,
        /// How long the session may be silent, once started or accepted.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub lease: Option<Period>,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub form: Option<Value>,
        /// A task's title: a text, or a map from locale to text.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub title: Option<Value>,
        /// A task's description, in the same form.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub description: Option<Value>,
        /// Whether this looks back on a completed pass. `outputs` are then what it wrote.
        #[serde(default, skip_serializing_if = "crate::model::is_default")]
        pub completed: bool,
        /// An input goes by its own name here; the others as `outputs.x`, `public.x` and `state`.
        #[serde(default, skip_serializing_if = "Omitted::is_empty")]
        pub omitted: Omitted,
    }

    /// An activity's parameters, in the template's order.
    pub struct Parameters {
        pub inputs: Vec<ParameterInfo>,
        pub outputs: Vec<ParameterInfo>,
    }

    pub struct ParameterInfo {
        pub name: String,
        #[serde(rename = "type")]
        pub type_name: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub of: Option<String>,
        pub optional: bool,
        #[serde(default)]
        pub config: Value,
        /// The element's title: a text, or a map from locale to text.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub title: Option<Value>,
    }

    /// A context, or for `activities` one reply for each.
    #[serde(untagged)]
    pub enum Contexts {
        One(Box<Context>),
        Many { items: Vec<super::Reply<Context>> },
    }

    pub struct Savepoints {
        /// In order of creation.
        pub names: Vec<String>,
        pub savepoint: Option<String>,
        #[serde(default)]
        pub outputs: Values,
        #[serde(default)]
        pub state: Value,
        #[serde(default, skip_serializing_if = "Omitted::is_empty")]
        pub omitted: Omitted,
    }

    pub struct Completed {
        /// The `auto_start` task that was started for the caller.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub next: Option<Box<Context>>,
    }

    pub struct Signals {
        /// Those not yet answered.
        pub signals: Vec<SignalMessage>,
        /// When the session ends unless it is heard from again.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub lease_until: Option<Time>,
    }

    pub struct SignalSent {
        pub signal_id: Uuid,
    }

    pub struct SignalMessage {
        pub signal_id: Uuid,
        pub signal: Signal,
        #[serde(skip_serializing_if = "Option::is_none")]
        pub code: Option<Value>,
        pub iteration: u32,
    }
}

impl Session {
    /// A session is its instance's id and a secret, so that any worker knows which row to lock.
    pub(crate) fn new(instance: InstanceId, secret: Uuid) -> Self {
        Self(format!("{}{}", instance.0.simple(), secret.simple()))
    }

    pub(crate) fn parts(&self) -> Result<(InstanceId, Uuid), Refusal> {
        let read = |(instance, secret): (&str, &str)| {
            Some((InstanceId(instance.parse().ok()?), secret.parse().ok()?))
        };
        self.0
            .split_at_checked(32)
            .and_then(read)
            .ok_or_else(Self::ended)
    }

    pub(crate) fn ended() -> Refusal {
        crate::model::Code::SessionEnded
            .because("expected an open session, but this one is unknown, superseded or finished; drop the work, or resume the activity")
    }
}
