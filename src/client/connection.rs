//! Reaching a daemon: its addresses, TLS and a token.

use std::path::{Path, PathBuf};
use std::time::Duration;

use fleetfit_daemon::read_secret;
use fleetfit_proto::full::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::{MAX_RESPONSE_BYTES, full};
use tokio::task::JoinSet;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::Client;
use crate::exit::{Failure, root_cause};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// The daemon's address; for replicas, repeat it or separate them with commas
    #[arg(
        long,
        value_name = "URL",
        env = "FLEETFIT_ENDPOINT",
        value_delimiter = ',',
        default_value = "127.0.0.1:50051"
    )]
    endpoint: Vec<String>,
    /// A file with the bearer token; or put the token itself in FLEETFIT_TOKEN
    #[arg(long, value_name = "FILE", env = "FLEETFIT_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust these authorities [default for https: the system's]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate, for mutual TLS
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CERT_FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// The client certificate's key
    #[arg(long, value_name = "FILE", env = "FLEETFIT_KEY_FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

pub(crate) type Transport = InterceptedService<Channel, Token>;

#[derive(Clone)]
pub(crate) struct Token(Option<AsciiMetadataValue>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(token) = &self.0 {
            request.metadata_mut().insert("authorization", token.clone());
        }
        Ok(request)
    }
}

impl Connection {
    /// Of several addresses, takes the first that is found serving.
    pub(crate) async fn open(&self) -> Result<Client, Failure> {
        let (token, mut attempts, mut causes) = (self.token()?, JoinSet::new(), Vec::new());
        for url in &self.endpoint {
            attempts.spawn(connect(self.endpoint(url.trim())?, self.endpoint.len() > 1));
        }
        while let Some(Ok(attempt)) = attempts.join_next().await {
            let Ok(channel) = attempt.map_err(|cause| causes.push(cause)) else { continue };
            let transport = InterceptedService::new(channel, token);
            return Ok(Client {
                full: full::placement_service_client::PlacementServiceClient::new(
                    transport.clone(),
                ),
                placement: PlacementServiceClient::new(transport.clone())
                    .max_decoding_message_size(MAX_RESPONSE_BYTES),
                fleet: FleetServiceClient::new(transport)
                    .max_decoding_message_size(MAX_RESPONSE_BYTES),
            });
        }
        let remedy = "start one with `fleetfit serve`, or check --endpoint and the TLS flags";
        Err(Failure::new(
            Code::Unavailable,
            format!("cannot reach a daemon at {}; {remedy}", causes.join(", nor at ")),
        ))
    }

    fn token(&self) -> Result<Token, Failure> {
        if self.token_file.is_none()
            && std::env::var_os("FLEETFIT_TOKEN").is_none_or(|token| token.is_empty())
        {
            return Ok(Token(None));
        }
        let token = read_secret(self.token_file.as_deref(), Some("FLEETFIT_TOKEN"));
        let token = token.map_err(|cause| Failure::invalid(format!("the token {cause}")))?;
        let header = AsciiMetadataValue::try_from(format!("Bearer {token}"));
        let mut header =
            header.map_err(|_| Failure::invalid("the token must be one line of ASCII"))?;
        header.set_sensitive(true);
        Ok(Token(Some(header)))
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, Failure> {
        let wants_tls = self.ca_file.is_some() || self.cert_file.is_some();
        let url = match address.contains("://") {
            true => address.to_owned(),
            false => format!("{}://{address}", if wants_tls { "https" } else { "http" }),
        };
        let invalid = |problem: &str| Failure::invalid(format!("--endpoint {url:?} {problem}"));
        let endpoint = Endpoint::from_shared(url.clone())
            .map_err(|_| invalid("is not a URL such as http://127.0.0.1:50051"))?;
        // Pings notice a daemon that has hung, even during a call that may rightly take minutes.
        let endpoint = endpoint
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        match endpoint.uri().scheme_str() {
            Some("https") => {
                let with_tls = endpoint.tls_config(self.tls()?);
                with_tls.map_err(|cause| {
                    Failure::invalid(format!("the TLS files are unusable: {}", root_cause(&cause)))
                })
            }
            Some("http") if !wants_tls => Ok(endpoint),
            Some("http") => {
                Err(invalid("would not use the certificates that were given; write https://"))
            }
            _ => Err(invalid("must start with http:// or https://")),
        }
    }

    fn tls(&self) -> Result<ClientTlsConfig, Failure> {
        let read = |file: &Path| {
            std::fs::read(file)
                .map_err(|cause| Failure::invalid(format!("{}: {cause}", file.display())))
        };
        let tls = match &self.ca_file {
            Some(file) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(file)?)),
            None => ClientTlsConfig::new().with_enabled_roots(),
        };
        Ok(match self.cert_file.as_ref().zip(self.key_file.as_ref()) {
            Some((certificate, key)) => {
                tls.identity(Identity::from_pem(read(certificate)?, read(key)?))
            }
            None => tls,
        })
    }
}

/// The error names the address, and says what went wrong.
async fn connect(endpoint: Endpoint, until_serving: bool) -> Result<Channel, String> {
    let attempt = async {
        let channel = endpoint.connect().await.map_err(|cause| root_cause(&cause).to_string())?;
        if until_serving {
            let mut health = HealthClient::new(channel.clone());
            let mut states = health
                .watch(HealthCheckRequest::default())
                .await
                .map_err(|status| status.message().to_owned())?;
            while states
                .get_mut()
                .message()
                .await
                .ok()
                .flatten()
                .ok_or("it is shutting down")?
                .status()
                != ServingStatus::Serving
            {}
        }
        Ok(channel)
    };
    let outcome = tokio::time::timeout(CONNECT_TIMEOUT, attempt)
        .await
        .unwrap_or(Err("it was not serving in time".to_owned()));
    outcome
        .map_err(|cause| format!("{} ({cause})", endpoint.uri().to_string().trim_end_matches('/')))
}
