//! Who may call what: TLS, tokens and roles.

mod caller;
mod peer;
mod rules;
mod x509;

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use base64::Engine;
use hyper::HeaderMap;
use subtle::ConstantTimeEq;
use tonic::Code;

use crate::api::ApiError;
use crate::config::credentials::{Credentials, Tls, Token};
use crate::config::{Config, ConfigError, Role};
pub(crate) use caller::Caller;
pub(crate) use peer::Peer;
pub(crate) use rules::rule_for;

/// The TLS settings and tokens in force. A reload replaces them whole. This type has no `Debug`, so that a token cannot
/// reach a log.
pub(crate) struct Access {
    pub(crate) tls: Option<Tls>,
    /// For each setting that names a file of certificates: when the first of them expires, in Unix seconds.
    pub(crate) expiries: Vec<(&'static str, u64)>,
    /// Each token, with the hash of its secret. The hash has a random key, so the time that a search takes reveals
    /// nothing about any secret.
    tokens: Vec<(u64, Arc<Token>)>,
    hasher: RandomState,
    needs_certificate: bool,
    /// The role of a caller that sends no token, or `None` if such a caller is refused. A client certificate, if one is
    /// required, is checked separately.
    without_token: Option<Role>,
}

impl Access {
    pub(crate) fn load(config: &Config) -> Result<Self, ConfigError> {
        let Credentials { tokens, tls, needs_certificate, .. } = Credentials::read(config)?;
        let client_role = config.tls.as_ref().and_then(|tls| tls.client_role);
        let hasher = RandomState::new();
        Ok(Self {
            tls,
            expiries: x509::expiries(config),
            without_token: client_role.or(tokens.is_empty().then_some(Role::Admin)),
            tokens: tokens
                .into_iter()
                .map(|it| (hasher.hash_one(it.secret.as_bytes()), it.into()))
                .collect(),
            hasher,
            needs_certificate,
        })
    }

    /// Names a protection that is in force here and missing from `new`. A reload is then refused, so that a truncated
    /// settings file cannot open the daemon up.
    pub(crate) fn dropped_by(&self, new: &Self) -> Option<&'static str> {
        let guards = |access: &Self| {
            [access.tls.is_some(), access.needs_certificate, !access.tokens.is_empty()]
        };
        let dropped = guards(self).into_iter().zip(guards(new)).position(|(had, has)| had && !has);
        dropped.map(|at| ["tls", "tls.client_ca_file", "auth.tokens"][at])
    }

    pub(crate) fn needs_credentials(&self) -> bool {
        self.needs_certificate || !self.tokens.is_empty()
    }

    /// Checks that a request has the role `needed`, and returns its token if it has one. `certified` says whether the
    /// connection showed a client certificate that was verified.
    fn authorize(
        &self,
        needed: Role,
        certified: bool,
        headers: &HeaderMap,
    ) -> Result<Option<&Arc<Token>>, ApiError> {
        let given = headers
            .get("authorization")
            .map(|header| secret_in(header.to_str().unwrap_or("")).unwrap_or_default());
        self.check(needed, certified, given.as_deref())
    }

    fn check(
        &self,
        needed: Role,
        certified: bool,
        given: Option<&[u8]>,
    ) -> Result<Option<&Arc<Token>>, ApiError> {
        let refuse = |message| ApiError::new(Code::Unauthenticated, "UNAUTHENTICATED", message);
        if self.needs_certificate && !certified {
            return Err(refuse("this daemon needs a client certificate"));
        }
        let find = |given: &[u8]| {
            let hash = self.hasher.hash_one(given);
            let mut alike =
                self.tokens.iter().filter(|(own, _)| *own == hash).map(|(_, token)| token);
            alike
                .find(|token| token.secret.as_bytes().ct_eq(given).into())
                .ok_or_else(|| refuse("the token is not valid"))
        };
        let token = given.filter(|_| !self.tokens.is_empty()).map(find).transpose()?;
        let role = token.map(|token| token.role).or(self.without_token);
        let role = role
            .ok_or_else(|| refuse("this daemon needs a token; give --token-file, set FLEETFIT_TOKEN_FILE, or send `authorization: Bearer TOKEN`"))?;
        if role < needed {
            let message = format!("this needs the role {needed:?}, and the caller has {role:?}")
                .to_lowercase();
            return Err(ApiError::new(Code::PermissionDenied, "PERMISSION_DENIED", message));
        }
        Ok(token)
    }
}

/// The token in an `authorization` header: a bearer token, or the password of Basic authentication, which is how a
/// browser sends it.
fn secret_in(header: &str) -> Option<Cow<'_, [u8]>> {
    match header.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => {
            Some(token.trim().as_bytes().into())
        }
        (scheme, pair) if scheme.eq_ignore_ascii_case("basic") => {
            let pair = base64::prelude::BASE64_STANDARD.decode(pair.trim()).ok()?;
            Some(pair.splitn(2, |byte| *byte == b':').nth(1)?.to_vec().into())
        }
        _ => None,
    }
}
