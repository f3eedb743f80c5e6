//! Every operation, declared once. Dispatch, access, the client, the schemas and the reference
//! page all come from this table.

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Who may call an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Needs no credentials.
    Anyone,
    /// Any caller. The operation touches or shows only what is theirs.
    Own,
    Admin,
    /// Admins, and the template's supervisors and starters.
    Starter,
    /// Admins, the template's supervisors, and the instance's initiator.
    Reader,
    /// Admins and the template's supervisors.
    Supervisor,
    /// Whoever may start the activity, or holds its session.
    Performer,
    /// Admins, and the roles `publisher` and `publisher:<name>`.
    Publisher,
}

/// A request, with what the table says about it.
pub trait Operation: Serialize + DeserializeOwned + JsonSchema + Send + Sync + 'static {
    const NAME: &'static str;
    const ACCESS: Access;
    /// Whether it changes anything. Only these take an idempotency key, or come by `cmd`.
    const WRITES: bool;
    type Output: Serialize + DeserializeOwned + JsonSchema + Send + 'static;
}

/// Hands the table to the macro `$then`. A row reads: summary, name, request, result, access, writes.
macro_rules! with_operations {
    ($then:ident) => {
        $then! {
            /// Answers once a worker is ready.
            "ping" Ping => Pong, Anyone, false;
            /// The stored reply for one of the caller's idempotency keys.
            "command.get" GetCommand => Reply<serde_json::Value>, Own, false;
            /// Stream messages that were refused, oldest first.
            "rejected.list" ListRejected => Page<Rejected>, Admin, false;

            /// Checks a template without deploying it.
            "template.check" CheckTemplate => crate::model::Report, Admin, false;
            /// Checks templates and stores each as a new version.
            "template.deploy" Deploy => Deployed, Admin, true;
            /// One version, with its definition.
            "template.get" GetTemplate => TemplateInfo, Starter, false;
            /// The versions that the caller may read, by name and version.
            "template.list" ListTemplates => Page<TemplateInfo>, Own, false;
            /// A template as nodes and edges. For an instance, which takes a reader, with their states.
            "template.graph" GetGraph => Graph, Starter, false;
            /// The versions of a name, with what each was derived from and its instance counts.
            "template.tree" GetTemplateTree => TemplateTree, Supervisor, false;
            /// Sets the flags that say what may be done with a version.
            "template.set_status" SetTemplateStatus => TemplateStatus, Admin, true;
            /// Keeps others from starting or changing a version, or renews that.
            "template.lock" LockTemplate => TemplateLock, Admin, true;
            /// Releases the caller's lock.
            "template.unlock" UnlockTemplate => Done, Admin, true;
            /// Moves an outdated, unstartable version and its ended instances to the archive.
            "template.archive" ArchiveTemplate => Archived, Admin, true;
            /// Defines keys of `detect` filters.
            "filter.define" DefineFilterKeys => FilterKeys, Admin, true;

            /// Registers a type, or a new version of one.
            "type.put" PutType => TypeInfo, Admin, true;
            /// One version of a type.
            "type.get" GetType => TypeInfo, Own, false;
            /// The latest version of each type.
            "type.list" ListTypes => Page<TypeInfo>, Own, false;
            /// Keeps new templates from using a type. Deployed ones keep their version.
            "type.remove" RemoveType => Done, Admin, true;
            /// Calls one of a type's functions on a value.
            "type.call" CallType => TypeCalled, Own, false;

            /// Starts an instance, and runs it until it has to wait.
            "instance.start" StartInstance => Started, Starter, true;
            /// An instance's status, public data, outputs and node states.
            "instance.get" GetInstance => InstanceInfo, Reader, false;
            /// The instances that the caller may read, oldest first.
            "instance.list" ListInstances => Page<InstanceSummary>, Own, false;
            /// What has happened in an instance.
            "instance.history" GetHistory => Page<HistoryEntry>, Supervisor, false;
            /// Every version of an instance's data, oldest first. Its initiator sees the public ones.
            "instance.data" GetData => Page<DataVersion>, Reader, false;
            /// Records values from outside. They never reach a node.
            "instance.set_external" SetExternal => Done, Supervisor, true;
            /// An instance and its children.
            "instance.tree" GetTree => InstanceTree, Reader, false;
            /// Gives an instance a title of its own.
            "instance.rename" Rename => Done, Supervisor, true;
            /// Holds an instance: nothing new is activated.
            "instance.suspend" SuspendInstance => Suspension, Supervisor, true;
            /// Lets a suspended instance go on.
            "instance.resume" ResumeInstance => Standing, Supervisor, true;
            /// Stops an instance for good.
            "instance.abort" Abort => Standing, Supervisor, true;
            /// Says whether a finished instance can be committed.
            "instance.prepare_commit" PrepareCommit => Prepared, Supervisor, true;
            /// Fixes the data of a finished instance and its children, and rules out a rollback.
            "instance.commit" Commit => Standing, Supervisor, true;
            /// Publishes the `undo` job of each completed job, newest first.
            "instance.rollback" Rollback => Standing, Supervisor, true;
            /// Rebuilds an instance's work items, jobs, waits and timers from its state.
            "instance.repair" Repair => Repaired, Supervisor, true;
            /// Moves an ended instance and its children out of the live tables. They stay readable.
            "instance.archive" ArchiveInstance => Archived, Supervisor, true;

            /// Changes one instance's template, if its past allows that.
            "instance.change" ChangeInstance => Changed, Supervisor, true;
            /// The template that an instance runs on, and its own changes.
            "instance.definition" GetDefinition => Definition, Supervisor, false;
            /// Derives a new version from another by a list of changes.
            "template.evolve" Evolve => Evolved, Admin, true;
            /// Moves the unended instances of one version to another, in the background.
            "migration.start" StartMigration => MigrationStarted, Supervisor, true;
            /// How far a migration is, and what became of each instance.
            "migration.get" GetMigration => Migration, Supervisor, false;

            /// Reserves a task and takes it off the others' lists.
            "activity.claim" Claim => Done, Performer, true;
            /// Gives a claimed task back.
            "activity.release" Release => Done, Performer, true;
            /// Starts a task and opens a session.
            "activity.start" StartActivity => Context, Performer, true;
            /// Goes on with the caller's task from its latest savepoint, in a new session.
            "activity.resume" ResumeActivity => Context, Performer, true;
            /// Takes a published job, so that no other service does it.
            "activity.accept" Accept => Context, Performer, true;
            /// An activity's context, changing nothing.
            "activity.context" GetContext => Contexts, Performer, false;
            /// Stores outputs and application state in a savepoint.
            "activity.save" Save => Done, Performer, true;
            /// The names of a session's savepoints, and the content of one.
            "activity.savepoints" GetSavepoints => Savepoints, Performer, false;
            /// Checks and writes the outputs, and moves the instance on.
            "activity.complete" Complete => Completed, Performer, true;
            /// Ends the session and keeps the work.
            "activity.suspend" SuspendActivity => Done, Performer, true;
            /// Ends the session and drops the work, or what came after a savepoint.
            "activity.reset" Reset => Done, Performer, true;
            /// Ends the session with an error. A job is retried while it has attempts left.
            "activity.fail" Fail => Done, Performer, true;
            /// Renews the lease, and returns the signals not yet answered.
            "activity.heartbeat" Heartbeat => Signals, Performer, true;
            /// Asks a running activity to do something.
            "activity.signal" SendSignal => SignalSent, Supervisor, true;
            /// Accepts or declines a signal.
            "activity.answer" AnswerSignal => Done, Performer, true;
            /// Activates a failed node again.
            "activity.retry" RetryActivity => Done, Supervisor, true;
            /// Hands a task on to others.
            "activity.delegate" Delegate => Done, Performer, true;
            /// Hands a task back to whoever delegated it last.
            "activity.delegate_back" DelegateBack => Done, Performer, true;
            /// Puts a question about a task on others' worklists.
            "activity.enquire" Enquire => Done, Performer, true;
            /// Answers an enquiry, or confirms the answer to one's own.
            "activity.reply" ReplyToEnquiry => Done, Performer, true;

            /// The caller's worklist, or its changes since a revision.
            "worklist.get" GetWorklist => Update, Own, false;
            /// Has the changes to the caller's worklist pushed, or renews that.
            "worklist.subscribe" Subscribe => Subscribed, Own, true;
            /// Ends a subscription.
            "worklist.unsubscribe" Unsubscribe => Done, Own, true;
            /// Gives an item a title, priority or date in the caller's view only.
            "worklist.set_item" SetItem => Done, Own, true;
            /// Says when the caller is away, and who substitutes. It replaces an earlier absence.
            "worklist.set_absence" SetAbsence => Presence, Own, true;
            /// Ends the caller's absence, or drops a planned one.
            "worklist.set_present" SetPresent => Presence, Own, true;
            /// The caller's absence, and for whom they substitute now.
            "worklist.get_absence" GetAbsence => Presence, Own, false;

            /// Creates or replaces agents and units, all or none.
            "org.put" PutOrg => OrgChanged, Admin, true;
            /// Removes agents and units, all or none.
            "org.remove" RemoveFromOrg => Done, Admin, true;
            /// The agents or the units, by id.
            "org.list" ListOrg => Page<OrgEntry>, Admin, false;
            /// The ids of the agents whom a staff rule selects.
            "org.resolve" ResolveRule => Page<String>, Admin, false;

            /// Delivers an event, or keeps it until something waits for it.
            "event.publish" PublishEvent => Done, Publisher, true;
            /// Says where an event comes from, what its key is, and what is done with it.
            "event.define" DefineEvent => EventInfo, Admin, true;
            /// Removes a definition and stops its source. Kept events stay.
            "event.undefine" UndefineEvent => Done, Admin, true;
            /// The definitions, each with its source's trouble, if it has any.
            "event.list" ListEvents => Page<EventInfo>, Admin, false;
            /// Events that have not reached a wait, each with the reason, and the open waits.
            "event.pending" ListPending => Pending, Admin, false;

            /// Begins a blob, or adds a chunk to one.
            "blob.write" WriteBlob => BlobInfo, Own, true;
            /// Closes a blob, so that values can name it.
            "blob.finish" FinishBlob => BlobInfo, Own, true;
            /// A chunk of a blob.
            "blob.read" ReadBlob => BlobChunk, Own, false;
        }
    };
}
pub(crate) use with_operations;

macro_rules! implement {
    ($(#[doc = $summary:literal] $name:literal $request:ident => $output:ty, $access:ident, $writes:literal;)*) => {$(
        impl Operation for $request {
            const NAME: &'static str = $name;
            const ACCESS: Access = Access::$access;
            const WRITES: bool = $writes;
            type Output = $output;
        }
    )*};
}

use super::*;
with_operations!(implement);
