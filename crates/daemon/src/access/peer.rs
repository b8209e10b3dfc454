//! The credentials that one connection has used, so that a reload which revokes them can close the connection.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_util::sync::CancellationToken;

use super::{Access, Caller, Token};
use crate::api::ApiError;
use crate::config::Role;
use crate::latest::Latest;

#[derive(Default)]
pub(crate) struct Peer {
    /// The connection's certificate chain, once that is verified. Unset if the client showed none.
    pub(crate) certificates: OnceLock<Vec<CertificateDer<'static>>>,
    /// Each token that the connection has used (`None` for calls with no token), and the highest role that its calls
    /// needed.
    grants: Mutex<Vec<(Option<Arc<Token>>, Role)>>,
    /// Cancelling this closes the connection, and every call that is open on it.
    pub(crate) cut: CancellationToken,
}

impl Peer {
    pub(crate) fn authorize(
        self: &Arc<Self>,
        access: &Latest<Arc<Access>>,
        needed: Role,
        headers: &hyper::HeaderMap,
    ) -> Result<Caller, ApiError> {
        // Take the lock first, so that `review` cannot run between the check and the recording of its grant.
        let mut grants = self.grants.lock();
        let access = access.with(|access| access.clone());
        let token = access.authorize(needed, self.certificates.get().is_some(), headers)?;
        match grants
            .iter_mut()
            .find(|(own, _)| own.as_ref().map(|it| &it.secret) == token.map(|it| &it.secret))
        {
            Some((_, used)) => *used = needed.max(*used),
            None => grants.push((token.cloned(), needed)),
        }
        Ok(Caller::new(token.cloned(), self))
    }

    /// Whether the connection has not yet been allowed any call that needs a role.
    pub(crate) fn is_anonymous(&self) -> bool {
        self.grants.lock().is_empty()
    }

    /// Returns once a reload has revoked something that this connection has used. `checked` is the `Access` under which
    /// the connection was accepted.
    pub(crate) async fn revoked(&self, access: &Latest<Arc<Access>>, mut checked: Arc<Access>) {
        loop {
            checked =
                access.wait_for(|new| (!Arc::ptr_eq(new, &checked)).then(|| new.clone())).await;
            if !self.review(&checked) {
                return;
            }
        }
    }

    /// Whether the connection's certificate, and all that it has used its tokens for, would be allowed under `access`.
    pub(crate) fn review(&self, access: &Access) -> bool {
        let chain = self.certificates.get();
        let stands = |(token, used): &(Option<Arc<Token>>, Role)| {
            access
                .check(*used, chain.is_some(), token.as_ref().map(|it| it.secret.as_bytes()))
                .is_ok_and(|now| now.map(|it| &it.team) == token.as_ref().map(|it| &it.team))
        };
        chain.zip(access.tls.as_ref()).is_none_or(|(chain, tls)| tls.trusts(chain))
            && self.grants.lock().iter().all(stands)
    }
}
