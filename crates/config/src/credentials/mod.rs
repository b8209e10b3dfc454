//! Reads the tokens, passwords and certificates that the settings name. Nothing here has `Debug`, so
//! that no secret can reach a log.

mod etcd;
mod tls;

use crate::{Config, ConfigError, Role};
pub use etcd::EtcdLogin;
pub use fleetfit_text::read_secret;
pub use tls::Tls;

const MIN_TOKEN_BYTES: usize = 16;

/// The tokens and certificates that callers are checked against.
#[non_exhaustive]
pub struct Credentials {
    pub tokens: Vec<Token>,
    pub tls: Option<Tls>,
    pub needs_certificate: bool,
}

#[non_exhaustive]
pub struct Token {
    pub name: String,
    pub secret: String,
    pub role: Role,
    /// The team that the token is restricted to. Empty if there is none.
    pub team: fleetfit_core::Name,
}

impl Credentials {
    /// Reads the tokens and certificates. Without authentication, this refuses settings that would open the daemon to a
    /// network, or would let any local user run commands through a `local` pool.
    pub fn read(config: &Config) -> Result<Self, ConfigError> {
        let mut tokens: Vec<Token> = Vec::new();
        for (name, token) in &config.auth.tokens {
            let problem = |problem: &str| {
                config.blame(&format!("auth.tokens.{}", name.escape_debug()), problem)
            };
            let secret = read_secret(token.file.as_deref(), token.env.as_deref())
                .map_err(|cause| problem(&cause))?;
            if secret.len() < MIN_TOKEN_BYTES || !secret.bytes().all(|byte| byte.is_ascii_graphic())
            {
                return Err(problem(
                    "must be at least 16 ASCII characters with no spaces; `openssl rand -hex 32` makes one",
                ));
            }
            if tokens.iter().any(|other| other.secret == secret) {
                return Err(problem("is the same as another token"));
            }
            tokens.push(Token {
                name: name.clone(),
                secret,
                role: token.role,
                team: token.team.clone().unwrap_or_default(),
            });
        }
        let needs_certificate = config.tls.as_ref().is_some_and(|tls| tls.client_ca_file.is_some());
        let is_open = tokens.is_empty() && !needs_certificate && !config.auth.allow_unauthenticated;
        let remedy =
            "add [auth.tokens] or tls.client_ca_file, or set auth.allow_unauthenticated = true";
        if let Some(pool) = config.pools.iter().find(|pool| is_open && pool.provider.is_local()) {
            let risk = "so anyone who can reach the daemon could run commands as its user";
            let key = format!("pools.{}.provider.kind", pool.spec.name);
            return Err(
                config.blame(&key, &format!("is local with no authentication, {risk}; {remedy}"))
            );
        }
        for (key, address) in [("listen", Some(config.listen)), ("http_listen", config.http_listen)]
        {
            let Some(address) =
                address.filter(|address| !address.ip().to_canonical().is_loopback())
            else {
                continue;
            };
            if is_open {
                return Err(config.blame(
                    key,
                    &format!("is {address}, beyond loopback, with no authentication; {remedy}"),
                ));
            }
            if !tokens.is_empty() && config.tls.is_none() {
                tracing::warn!(%address, "tokens will cross the network unencrypted; set [tls], unless a proxy or mesh encrypts");
            }
        }
        let tls = config.tls.as_ref().map(Tls::load).transpose();
        let tls = tls.map_err(|(key, cause)| config.blame(key, &cause))?;
        Ok(Self { tokens, tls, needs_certificate })
    }
}
