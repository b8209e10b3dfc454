//! Who made a call. A `Caller` travels in the request's extensions, from the check of its token to its handler.

use std::sync::Arc;

use fleetfit_core::{Job, Name};

use super::{Peer, Token};

/// The identity of a caller. The default is a caller with no credential and no team.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    token: Option<Arc<Token>>,
    /// The caller's connection. It is set only if the caller has shown a certificate and no token.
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

    /// Splits a request into its caller and its message.
    pub(crate) fn split<T>(call: tonic::Request<T>) -> (Self, T) {
        (Self::of(&call), call.into_inner())
    }

    /// Makes a request with which the daemon calls its own API on this caller's behalf.
    pub(crate) fn call<T>(&self, message: T) -> tonic::Request<T> {
        let mut call = tonic::Request::new(message);
        call.extensions_mut().insert(self.clone());
        call
    }

    pub(crate) fn is_anonymous(&self) -> bool {
        self.token.is_none() && self.peer.is_none()
    }

    /// The caller's team. It is empty if the caller has none, and such a caller sees every team's work.
    pub(crate) fn team(&self) -> &Name {
        self.token.as_ref().map_or(&NO_TEAM, |token| &token.team)
    }

    pub(crate) fn has_team(&self) -> bool {
        !self.team().is_empty()
    }

    pub(crate) fn sees(&self, job: &Job) -> bool {
        !self.has_team() || self.team() == job.spec.team()
    }

    /// Describes the caller for the log, such as `token ci`.
    pub(crate) fn name(&self) -> String {
        let subject = || super::x509::subject(self.peer.as_ref()?.certificates.get()?.first()?);
        match &self.token {
            Some(token) => format!("token {}", token.name),
            None => {
                subject().map_or("anonymous".into(), |subject| format!("certificate {subject}"))
            }
        }
    }

    /// Logs what the caller has done to a job or a task, if that belongs to a team other than the caller's own.
    pub(crate) fn note(&self, deed: &str, id: &str, team: &Name) {
        if team != self.team() {
            tracing::info!(?id, %team, caller = ?self.name(), "{deed} of a team that is not the caller's");
        }
    }
}
