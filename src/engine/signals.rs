//! Talking to a running activity: signals, heartbeats and leases.

use serde_json::{Value, json};
use uuid::Uuid;

use super::state::Place;
use super::world::code;
use super::{Message, Outcome, Run};
use crate::model::{Code, Failure, Ix, Refusal, json_size, limits};
use crate::protocol::{
    AnswerSignal, Done, Heartbeat, SendSignal, Session, Signal, SignalMessage, SignalSent, Signals,
};

impl Run<'_> {
    /// A job's lease runs once it is accepted.
    pub(super) fn renew_lease(&mut self, place: Place) {
        let until = self.lease(place).map(|lease| self.now.plus(&lease));
        if let Some(work) = self
            .instance
            .work_mut(place)
            .filter(|work| work.accepted || work.offer.is_some())
        {
            work.lease_until = until;
        }
    }

    /// Pushes a signal to an open session, and keeps it for heartbeats until it is answered.
    pub(super) fn signal(&mut self, node: Ix, signal: Signal, code: Option<Value>) -> Option<Uuid> {
        self.node(node).work()?.session?;
        let signal_id = self.world.secret();
        let message = SignalMessage {
            signal_id,
            signal,
            code,
            iteration: self.node(node).iteration,
        };
        self.effects.messages.push(Message::Signal(
            self.plan[node].node.id.clone(),
            message.clone(),
        ));
        self.instance
            .work_mut(Place::Node(node))?
            .signals
            .push(message);
        Some(signal_id)
    }

    pub(super) fn kill_session(&mut self, place: Place) -> Option<Uuid> {
        let signal = place
            .node()
            .and_then(|node| self.signal(node, Signal::Kill, None));
        self.instance.work_mut(place)?.end_session();
        signal
    }

    pub(super) fn send_signal(&mut self, request: &SendSignal) -> Outcome<SignalSent> {
        let node = self.find(&request.node, request.iteration)?;
        Refusal::at_most("bytes in a signal's code", 1_000, json_size(&request.code))?;
        let unanswered = self.node(node).work().map_or(0, |work| work.signals.len());
        let sent = match request.signal {
            Signal::Kill => self.kill_session(Place::Node(node)),
            Signal::Unknown => {
                return Err(Code::InvalidRequest
                    .because("at `signal`: expected suspend, close, reset, kill or custom")
                    .into());
            }
            signal => {
                Refusal::at_most("unanswered signals", limits::PER_ACTIVITY, unanswered + 1)?;
                self.signal(node, signal, request.code.clone())
            }
        };
        let signal_id =
            sent.ok_or_else(|| self.wrong_state(node, "a task or job with an open session"))?;
        let details =
            json!({ "signal": request.signal, "signal_id": signal_id, "code": request.code });
        self.record_deed("node.signalled", Some(node), Some(details));
        if request.signal == Signal::Kill {
            self.fail(
                node,
                Failure::new(code::KILLED, "a `kill` signal ended its session"),
                true,
            );
            self.advance()?;
        }
        Ok(SignalSent { signal_id })
    }

    pub(super) fn answer(&mut self, request: &AnswerSignal) -> Outcome<Done> {
        let place = self.session(&request.session)?;
        let signals = &mut self
            .instance
            .work_mut(place)
            .ok_or_else(Session::ended)?
            .signals;
        let position = signals
            .iter()
            .position(|signal| signal.signal_id == request.signal_id);
        signals.remove(position.ok_or_else(|| {
            Code::NotFound.because(format!(
                "expected an unanswered signal of this session, but {} is none",
                request.signal_id
            ))
        })?);
        let details = json!({ "signal_id": request.signal_id, "accepted": request.accepted });
        self.record_deed("node.answered", place.node(), Some(details));
        self.renew_lease(place);
        Ok(Done {})
    }

    pub(super) fn heartbeat(&mut self, request: &Heartbeat) -> Outcome<Signals> {
        let place = self.session(&request.session)?;
        self.renew_lease(place);
        let work = self.instance.work(place).ok_or_else(Session::ended)?;
        Ok(Signals {
            signals: work.signals.clone(),
            lease_until: work.lease_until,
        })
    }
}
