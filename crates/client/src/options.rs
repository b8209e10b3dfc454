//! How to reach a daemon: its addresses, TLS and a token.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fleetfit_text::root_cause;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::Error;

/// How to reach a daemon. The files are read again for each connection, so a token or a certificate can be replaced.
///
/// ```
/// let mut options = fleetfit_client::Options::default();
/// options.endpoints = vec!["ftp://127.0.0.1".into()];
/// let error = fleetfit_client::Client::with(options).err().unwrap();
/// assert_eq!(error.kind(), fleetfit_client::ErrorKind::Invalid);
/// ```
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The daemon's address, as a URL or as a host with a port. Several addresses are replicas of one fleet.
    pub endpoints: Vec<String>,
    pub token: Option<String>,
    /// A file that holds the bearer token. It takes precedence over `token`.
    pub token_file: Option<PathBuf>,
    /// Use TLS, and trust the certificate authorities in this file. Without it, an `https` endpoint trusts the
    /// system's.
    pub ca_file: Option<PathBuf>,
    /// A client certificate for mutual TLS. Its private key is in `key_file`.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// How long a call keeps trying to reach a daemon. Jobs that the client already holds outlast any outage.
    pub patience: Duration,
}

impl Default for Options {
    fn default() -> Self {
        let (token, token_file, ca_file, cert_file, key_file) = Default::default();
        let (endpoints, patience) = (vec!["127.0.0.1:50051".into()], Duration::from_secs(60));
        Self { endpoints, token, token_file, ca_file, cert_file, key_file, patience }
    }
}

impl Options {
    /// Reads the options from the same variables as the `fleetfit` command: `FLEETFIT_ENDPOINT`, `FLEETFIT_TOKEN`,
    /// `FLEETFIT_TOKEN_FILE`, `FLEETFIT_CA_FILE`, `FLEETFIT_CERT_FILE` and `FLEETFIT_KEY_FILE`.
    pub fn from_env() -> Self {
        let get = |name| std::env::var_os(format!("FLEETFIT_{name}")).filter(|it| !it.is_empty());
        let text = |name| get(name).map(|value| value.to_string_lossy().into_owned());
        let usual = Self::default();
        Self {
            endpoints: text("ENDPOINT").map_or(usual.endpoints, |list| split(&list)),
            token: text("TOKEN"),
            token_file: get("TOKEN_FILE").map(Into::into),
            ca_file: get("CA_FILE").map(Into::into),
            cert_file: get("CERT_FILE").map(Into::into),
            key_file: get("KEY_FILE").map(Into::into),
            patience: usual.patience,
        }
    }

    /// The value of the header `authorization`, if there is a token.
    pub(crate) fn authorization(&self) -> Result<Option<AsciiMetadataValue>, Error> {
        let token = match (&self.token_file, &self.token) {
            (Some(file), _) => {
                read(file).map_err(|cause| Error::invalid(format!("the token is in {cause}")))?
            }
            (None, Some(token)) => token.clone(),
            (None, None) => return Ok(None),
        };
        let header = AsciiMetadataValue::try_from(format!("Bearer {}", token.trim()));
        let mut header =
            header.map_err(|_| Error::invalid("the token must be one line of ASCII"))?;
        header.set_sensitive(true);
        Ok(Some(header))
    }

    pub(crate) fn targets(&self) -> Result<Vec<Endpoint>, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::invalid("no endpoint is given"));
        }
        self.endpoints.iter().map(|address| self.target(address.trim())).collect()
    }

    fn target(&self, address: &str) -> Result<Endpoint, Error> {
        let wants_tls =
            self.ca_file.is_some() || self.cert_file.is_some() || self.key_file.is_some();
        let url = match address.contains("://") {
            true => address.to_owned(),
            false => format!("{}://{address}", if wants_tls { "https" } else { "http" }),
        };
        let invalid = |problem: &str| Error::invalid(format!("the endpoint {url:?} {problem}"));
        let endpoint = Endpoint::from_shared(url.clone())
            .map_err(|_| invalid("is not a URL such as http://127.0.0.1:50051"))?;
        // Pings notice a daemon that has hung, even during a call that may rightly take minutes.
        let endpoint = endpoint
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        match endpoint.uri().scheme_str() {
            Some("https") => endpoint.tls_config(self.tls()?).map_err(|cause| {
                Error::invalid(format!("the TLS files are unusable: {}", root_cause(&cause)))
            }),
            Some("http") if !wants_tls => Ok(endpoint),
            Some("http") => {
                Err(invalid("would not use the certificates that were given; write https://"))
            }
            _ => Err(invalid("must start with http:// or https://")),
        }
    }

    fn tls(&self) -> Result<ClientTlsConfig, Error> {
        let read = |file| read(file).map_err(Error::invalid);
        let tls = match &self.ca_file {
            Some(file) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(file)?)),
            None => ClientTlsConfig::new().with_enabled_roots(),
        };
        match (&self.cert_file, &self.key_file) {
            (Some(certificate), Some(key)) => {
                Ok(tls.identity(Identity::from_pem(read(certificate)?, read(key)?)))
            }
            (None, None) => Ok(tls),
            _ => Err(Error::invalid("a client certificate and its key go together")),
        }
    }
}

pub(crate) fn split(endpoints: &str) -> Vec<String> {
    endpoints.split(',').map(String::from).collect()
}

/// Reads a text file. The error starts with the path.
fn read(path: &Path) -> Result<String, String> {
    fleetfit_text::read_text(path).map_err(|cause| format!("{}: {cause}", path.display()))
}
