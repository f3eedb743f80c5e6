//! All that is needed to work on an activity.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::data::At;
use super::state::Place;
use super::{Entry, Outcome, Run};
use crate::model::{Code, Ix, Kind, Parameter, Period, Values};
use crate::protocol::{
    ActivityRef, Context, NodeState, Omitted, ParameterInfo, Parameters, Session,
};

impl Run<'_> {
    /// A wait that test mode has made a task writes what its `values` would have.
    pub(super) fn writes(&self, node: Ix) -> Vec<Parameter> {
        let node = &self.plan[node].node;
        node.assignments().map_or_else(
            || node.writes.clone(),
            |values| values.keys().map(|name| Parameter::plain(name)).collect(),
        )
    }

    pub(super) fn lease(&self, place: Place) -> Option<Cow<'_, Period>> {
        match (self.terms(place), place) {
            (Some(terms), _) => Some(
                terms
                    .lease
                    .map_or(Cow::Owned(Period::seconds(60)), Cow::Borrowed),
            ),
            (None, Place::Node(node)) => self
                .instance
                .task(&self.plan, node)?
                .lease
                .as_ref()
                .map(Cow::Borrowed),
            (None, Place::Undo) => None,
        }
    }

    fn describe(&self, parameters: &[Parameter]) -> Vec<ParameterInfo> {
        let describe = |parameter: &Parameter| {
            let element = self.plan.template.data.get(&parameter.data)?;
            Some(ParameterInfo {
                name: parameter.name().to_owned(),
                type_name: element.type_name.clone(),
                of: element.of.clone(),
                optional: parameter.is_optional(),
                config: parameter.config.clone().unwrap_or_default(),
                title: element.title.as_ref().map(|title| json!(title)),
            })
        };
        parameters.iter().filter_map(describe).collect()
    }

    /// What the template alone says.
    fn blank_context(&self, node: Ix) -> Context {
        let (own, run) = (&self.plan[node].node, self.node(node));
        let (config, form) = match &own.kind {
            Kind::Task(task) => (task.config.clone(), task.form.clone()),
            Kind::Job(job) => (job.config.clone(), None),
            _ => (None, None),
        };
        Context {
            session: None,
            activity: self.instance.id_of(run.activated),
            instance: self.instance.id,
            template: self.instance.source.to_string(),
            key: self.instance.key.clone(),
            node: own.id.to_string(),
            iteration: run.iteration,
            attempt: 1,
            mode: self.instance.mode,
            inputs: Values::new(),
            outputs: Values::new(),
            public: Values::new(),
            parameters: Parameters {
                inputs: self.describe(&own.reads),
                outputs: self.describe(&self.writes(node)),
            },
            config: config.unwrap_or_default(),
            resumed: false,
            savepoint: None,
            state: Value::Null,
            lease: None,
            form,
            title: run
                .offer()
                .and_then(|offer| Some(json!(offer.title.as_ref()?))),
            description: (own.description.as_ref())
                .filter(|_| self.instance.is_task(own))
                .map(|description| json!(description)),
            completed: false,
            omitted: Omitted::new(),
        }
    }

    pub(super) fn inputs(&self, node: Ix) -> Outcome<Values> {
        let reads = self.plan[node].node.reads.iter();
        reads
            .map(|read| {
                Ok((
                    read.name().to_owned(),
                    self.read_parameter(read, At::Start(node))?,
                ))
            })
            .collect()
    }

    pub(super) fn context(&self, place: Place) -> Outcome<Context> {
        let work = self.instance.work(place);
        let latest = work.and_then(|work| work.savepoints.last());
        let (outputs, state) = self.saved(latest)?;
        let context = match (place, &self.instance.undoing) {
            (Place::Node(node), _) => Context {
                inputs: self.inputs(node)?,
                public: self.read_all(self.public_elements(), At::Start(node))?,
                outputs,
                ..self.blank_context(node)
            },
            (Place::Undo, Some(undoing)) => serde_json::from_value(self.load(&undoing.context)?)
                .map_err(|error| Code::Internal.because(error.to_string()))?,
            (Place::Undo, None) => return Err(Session::ended().into()),
        };
        Ok(Context {
            attempt: work.map_or(1, |work| work.attempt),
            resumed: work.is_some_and(|work| work.resumed),
            savepoint: latest.and_then(|saved| saved.name.clone()),
            lease: self.lease(place).map(Cow::into_owned),
            state,
            ..context
        })
    }

    pub(super) fn session_context(&self, place: Place) -> Outcome<Context> {
        let secret = self.instance.work(place).and_then(|work| work.session);
        Ok(Context {
            session: secret.map(|secret| Session::new(self.instance.id, secret)),
            ..self.context(place)?
        })
    }

    pub fn context_of_session(&self, session: &Session) -> Outcome<Context> {
        self.session_context(self.session(session)?)
    }

    /// The context of an open activity, or else the iteration whose completion has it.
    pub fn context_of(&self, activity: &ActivityRef) -> Outcome<Result<Context, u32>> {
        let node = self.find(&activity.node, None)?;
        let (own, run) = (&self.plan[node].node, self.node(node));
        if !self.instance.is_task(own) && !matches!(own.kind, Kind::Job(_)) {
            return Err(Code::InvalidState
                .because(format!(
                    "expected a task or a job, but `{}` is a {}",
                    own.id,
                    own.type_name()
                ))
                .into());
        }
        let iteration = activity.iteration.unwrap_or(run.iteration);
        if iteration == run.iteration && run.work().is_some() {
            self.may_look_at(node)?;
            return Ok(Ok(self.context(Place::Node(node))?));
        }
        if iteration == 0
            || iteration > run.iteration
            || (iteration == run.iteration && run.state == NodeState::Cancelled)
        {
            return Err(Code::InvalidState
                .because(format!(
                    "expected an open or completed activity, but `{}` is {} in iteration {}",
                    own.id, run.state, run.iteration
                ))
                .into());
        }
        Ok(Err(iteration))
    }

    /// What an iteration read and wrote, from the history entry of its completion.
    pub fn past_context(&self, completion: &Entry) -> Outcome<Context> {
        let node = self.find(completion.node.as_deref().unwrap_or_default(), None)?;
        if self.caller != completion.agent {
            self.may_look_back(node)?;
        }
        let mut context = self.blank_context(node);
        context.activity = self.instance.id_of(completion.activated);
        context.iteration = completion.iteration.unwrap_or_default();
        for (name, stored) in &completion.read {
            context.inputs.insert(name.clone(), self.load(stored)?);
        }
        let own = &self.plan[node].node;
        // The title of an earlier pass must not show the data of a later one.
        let title = match own.title.as_ref().filter(|_| self.instance.is_task(own)) {
            Some(title) if context.iteration == self.node(node).iteration => {
                Some(self.render(title, At::Start(node))?)
            }
            title => title.map(|title| title.render(&context.inputs)),
        };
        (context.title, context.completed) = (title.map(|title| json!(title)), true);
        let writes = self.writes(node);
        for (element, stored) in &completion.wrote {
            if let Some(stored) = stored {
                let name = writes
                    .iter()
                    .find(|write| write.data == *element)
                    .map_or(element.as_str(), Parameter::name);
                context.outputs.insert(name.to_owned(), self.load(stored)?);
            }
        }
        Ok(context)
    }
}
