//! One connection's credentials, so that a reload which revokes them can end it.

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
    /// Its chain, once that is verified. Unset if it showed none.
    pub(crate) certificates: OnceLock<Vec<CertificateDer<'static>>>,
    /// Each token that it has been let in with, or `None` for no token, and the most that it was used for.
    grants: Mutex<Vec<(Option<Arc<Token>>, Role)>>,
    /// Ends the connection, with whatever is open on it.
    pub(crate) cut: CancellationToken,
}

impl Peer {
    pub(crate) fn authorize(
        self: &Arc<Self>,
        access: &Latest<Arc<Access>>,
        needed: Role,
        headers: &hyper::HeaderMap,
    ) -> Result<Caller, ApiError> {
        // The lock comes first, so that a review cannot fall between the check and its record.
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

    /// Whether it has made no call that needed a credential.
    pub(crate) fn is_anonymous(&self) -> bool {
        self.grants.lock().is_empty()
    }

    /// Returns once a reload has taken away something that it has used. `checked` is what it met at first.
    pub(crate) async fn revoked(&self, access: &Latest<Arc<Access>>, mut checked: Arc<Access>) {
        loop {
            checked =
                access.wait_for(|new| (!Arc::ptr_eq(new, &checked)).then(|| new.clone())).await;
            if !self.review(&checked) {
                return;
            }
        }
    }

    /// Whether all that it has shown and done would be allowed now.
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
