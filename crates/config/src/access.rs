//! The `[tls]` and `[auth]` tables. They say where secrets are, and never hold one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use fleetfit_core::Name;
use serde::Deserialize;

use crate::Problem;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TlsConfig {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// If set, every caller needs a certificate from one of these authorities.
    pub client_ca_file: Option<PathBuf>,
    /// The role of a caller that has a certificate and no token.
    pub client_role: Option<Role>,
    /// The certificate authorities that sign other replicas' certificates. Unset means `client_ca_file`, or else the
    /// system's authorities.
    pub peer_ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AuthConfig {
    /// Lets the daemon listen beyond loopback, or have a `local` pool, with no tokens and no client certificates.
    pub allow_unauthenticated: bool,
    pub tokens: BTreeMap<String, TokenConfig>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TokenConfig {
    pub role: Role,
    pub file: Option<PathBuf>,
    /// The environment variable that holds the token.
    pub env: Option<String>,
    /// Restricts the token to seeing and acting on this team's work.
    pub team: Option<Name>,
}

/// What a caller may do. Each role includes all the rights of the roles before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Role {
    Read,
    Place,
    Admin,
}

pub(crate) fn validate(tls: Option<&TlsConfig>, auth: &AuthConfig) -> Result<(), Problem> {
    if tls.is_some_and(|tls| tls.client_role.is_some() && tls.client_ca_file.is_none()) {
        return Err(Problem::new(
            "tls.client_role",
            "needs client_ca_file, without which no caller has a certificate",
        ));
    }
    match auth.tokens.iter().find(|(_, token)| token.file.is_some() == token.env.is_some()) {
        Some((name, _)) => Err(Problem::new(
            format!("auth.tokens.{}", name.escape_debug()),
            "needs either file or env",
        )),
        None => Ok(()),
    }
}
