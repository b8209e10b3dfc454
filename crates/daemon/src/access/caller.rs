//! Who a call is from. It rides on the request, from the check of its token to its handler.

use std::sync::Arc;

use fleetfit_core::{Job, Name};

use super::{Peer, Token};

/// The default has shown no credential, and has no team.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    token: Option<Arc<Token>>,
    /// Only if it has shown a certificate and no token.
    peer: Option<Arc<Peer>>,
}

static NO_TEAM: Name = Name::new_static("");

impl Caller {
    pub(crate) fn new(token: Option<Arc<Token>>, peer: &Arc<Peer>) -> Self {
        Self {
            peer: (token.is_none() && peer.certificates.get().is_some()).then(|| peer.clone()),
            token,
        }
    }

    pub(crate) fn of<T>(call: &tonic::Request<T>) -> Self {
        call.extensions().get().cloned().unwrap_or_default()
    }

    /// The caller of a call, and its message.
    pub(crate) fn split<T>(call: tonic::Request<T>) -> (Self, T) {
        (Self::of(&call), call.into_inner())
    }

    /// A call that the daemon makes to itself for this caller.
    pub(crate) fn call<T>(&self, message: T) -> tonic::Request<T> {
        let mut call = tonic::Request::new(message);
        call.extensions_mut().insert(self.clone());
        call
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        self.token.is_none() && self.peer.is_none()
    }

    /// Empty if it has none, and then it sees every team's work.
    pub(crate) fn team(&self) -> &Name {
        self.token.as_ref().map_or(&NO_TEAM, |token| &token.team)
    }

    pub(crate) fn has_team(&self) -> bool {
        !self.team().is_empty()
    }

    pub(crate) fn sees(&self, job: &Job) -> bool {
        !self.has_team() || self.team() == job.spec.team()
    }

    /// For the log.
    pub(crate) fn name(&self) -> String {
        let subject = || super::x509::subject(self.peer.as_ref()?.certificates.get()?.first()?);
        match &self.token {
            Some(token) => format!("token {}", token.name),
            None => {
                subject().map_or("anonymous".into(), |subject| format!("certificate {subject}"))
            }
        }
    }

    /// Logs what it has done to a job or a task, if that is of a team other than its own.
    pub(crate) fn note(&self, deed: &str, id: &str, team: &Name) {
        if team != self.team() {
            tracing::info!(?id, %team, caller = ?self.name(), "{deed} of a team that is not the caller's");
        }
    }
}
