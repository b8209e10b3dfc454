//! What a matchmaker asks for, and what it gets.

use std::time::Duration;

use fleetfit_core::{Name, Timestamp, VmId, limits};
use serde::{Deserialize, Serialize};

use crate::ErrorKind;
use crate::error::Result;

/// The limit on a payload's size. It is small because a payload stays in the journal until its VM has received it.
const PAYLOAD_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClaimRequest {
    /// The name of a kind of server.
    pub server: Name,
    /// The pools to try, in order of preference. Empty means all the kind's pools, in the order of its settings.
    pub pools: Vec<Name>,
    pub payload: Vec<u8>,
    /// The id that makes the claim safe to repeat. Empty if the caller gave none.
    pub request_id: Name,
    /// The session is stopped this long after the claim, or sooner if the settings say so.
    pub max_session: Option<Duration>,
    /// The session is stopped if it goes this long without a renewal.
    pub lease: Option<Duration>,
    /// How long to wait for a server, if none is ready.
    pub wait: Duration,
    /// The caller's team. A team can claim only its own servers.
    pub team: Name,
}

/// A caller's team and a request id, since each team has request ids of its own.
pub(crate) type RequestKey = (Name, Name);

impl ClaimRequest {
    pub(crate) fn key(&self) -> RequestKey {
        (self.team.clone(), self.request_id.clone())
    }

    pub(crate) fn check(&self) -> Result<()> {
        let spans = [("max_session", self.max_session), ("lease", self.lease)];
        let is_allowed = |span: Duration| (limits::MIN_LEASE..=limits::DURATION).contains(&span);
        let problem = if self.payload.len() > PAYLOAD_BYTES {
            "the payload is over the limit of 64 KiB; give the server a key by which to fetch it"
                .into()
        } else if self.request_id.len() > limits::ID_BYTES {
            format!("request_id is over the limit of {} bytes", limits::ID_BYTES)
        } else if self.pools.len() > limits::POOLS {
            format!("pools is over the limit of {} names", limits::POOLS)
        } else if let Some((field, _)) = spans.iter().find(|(_, it)| !it.is_none_or(is_allowed)) {
            format!("{field} must be from one second to ten years, or be left out")
        } else {
            return Ok(());
        };
        Err(ErrorKind::Invalid.error(problem))
    }
}

/// The stored record of a claim. It holds everything in the reply, so that a repeated claim gets the same reply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Claim {
    pub request_id: Name,
    pub time: Timestamp,
    pub vm: VmId,
    pub address: Name,
    pub ports: Vec<(Name, u16)>,
    /// When the session will be stopped. `None` if it has no time limit.
    pub deadline: Option<Timestamp>,
    pub lease: Option<Duration>,
    /// The fingerprint of the payload.
    pub(crate) payload: u64,
    /// The team of the caller that made the claim.
    #[serde(default)]
    pub(crate) team: Name,
}

impl Claim {
    pub(crate) fn key(&self) -> RequestKey {
        (self.team.clone(), self.request_id.clone())
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Session {
    pub task_id: Name,
    pub server: Name,
    pub team: Name,
    pub pool: Name,
    pub claim: Claim,
    /// Whether an earlier claim with the same request id had already got this session.
    pub is_repeat: bool,
}
