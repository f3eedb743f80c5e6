//! The operations that change one existing instance, each tied to its rule.

use super::{Outcome, Run};
use crate::model::{InstanceId, Refusal};
use crate::protocol::*;

pub trait Command: Operation {
    /// Whether it looks at the instance's relatives, and so needs a transaction to itself.
    const ALONE: bool = false;

    fn instance(&self) -> Result<InstanceId, Refusal>;

    /// The answer if there is no such instance.
    fn missing(&self) -> Refusal;

    /// The caller's access is checked by [`Run::execute`], not here.
    fn apply(&self, run: &mut Run<'_>) -> Outcome<Self::Output>;
}

impl Run<'_> {
    pub fn execute<C: Command>(&mut self, command: &C) -> Outcome<C::Output> {
        self.authorise(C::ACCESS)?;
        command.apply(self)
    }
}

macro_rules! by_instance {
    ($($request:ident $(, $alone:ident)? => $apply:expr;)*) => {$(
        impl Command for $request {
            $(const $alone: bool = true;)?

            fn instance(&self) -> Result<InstanceId, Refusal> {
                Ok(self.instance)
            }

            fn missing(&self) -> Refusal {
                self.instance.not_found()
            }

            fn apply(&self, run: &mut Run<'_>) -> Outcome<Self::Output> {
                let apply: fn(&mut Run<'_>, &Self) -> Outcome<Self::Output> = $apply;
                apply(run, self)
            }
        }
    )*};
}

macro_rules! by_session {
    ($($request:ident => $rule:ident;)*) => {$(
        impl Command for $request {
            fn instance(&self) -> Result<InstanceId, Refusal> {
                Ok(self.session.parts()?.0)
            }

            fn missing(&self) -> Refusal {
                Session::ended()
            }

            fn apply(&self, run: &mut Run<'_>) -> Outcome<Self::Output> {
                run.$rule(self)
            }
        }
    )*};
}

by_instance! {
    SetExternal => |run, request| run.set_external(request);
    Rename => |run, request| run.rename(request);
    SuspendInstance => |run, request| run.suspend_instance(request);
    ResumeInstance => |run, _| run.resume_instance();
    Abort => |run, request| run.abort_instance(request);
    PrepareCommit, ALONE => |run, _| run.prepare_commit();
    Commit, ALONE => |run, _| run.commit();
    Rollback, ALONE => |run, _| run.rollback();
    Claim => |run, request| run.claim(request);
    Release => |run, request| run.release(request);
    StartActivity => |run, request| run.start_activity(request);
    ResumeActivity => |run, request| run.resume_activity(request);
    RetryActivity => |run, request| run.retry(request);
    SendSignal => |run, request| run.send_signal(request);
    Delegate => |run, request| run.delegate(request);
    DelegateBack => |run, request| run.delegate_back(request);
    Enquire => |run, request| run.enquire(request);
    ReplyToEnquiry => |run, request| run.reply(request);
}

by_session! {
    Accept => accept;
    Save => save;
    Complete => complete_activity;
    SuspendActivity => suspend_activity;
    Reset => reset;
    Fail => fail_activity;
    Heartbeat => heartbeat;
    AnswerSignal => answer;
}
