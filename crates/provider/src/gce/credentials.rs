//! Google's application default credentials, exchanged for access tokens.
//!
//! The existing crates for this are not used, because they bring their own HTTP client, which would ignore the proxy.

use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{Request, header, request};
use ring::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use rustls_pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use crate::cloud::Http;
use crate::{Error, ErrorKind, Result};

const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const REMEDY: &str = "run `gcloud auth application-default login`, or set credentials_file or GOOGLE_APPLICATION_CREDENTIALS to a service account's key";
const HOUR: u64 = 3600;
/// How long to wait for the metadata server. Outside Google Cloud it never answers.
const METADATA_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) secret: String,
    pub(crate) expires: Instant,
    /// The project whose quota is charged for calls made with a person's own credentials.
    pub(crate) quota_project: Option<String>,
    pub(super) holder: Holder,
}

/// Who a token belongs to.
#[derive(Clone, Default)]
pub(super) struct Holder {
    /// The service account's email address. `None` if the credentials do not name one.
    pub(super) service_account: Option<String>,
    /// Whether the token comes from a person's login, directly or by impersonation.
    pub(super) rests_on_a_login: bool,
}

/// Gets a new access token. The credentials file is read each time, so that a new key needs no reload.
pub(crate) async fn load(http: &Http, given: Option<&Path>) -> Result<Token> {
    let Some(path) = given.map(Path::to_owned).or_else(standard_file) else {
        return from_metadata(http).await;
    };
    let blame = |error: Error| {
        error.kind.error(format!(
            "the Google credentials in {} cannot be used: {error}; {REMEDY}",
            fleetfit_text::secret_file_name(&path)
        ))
    };
    let text = fleetfit_text::read_text(&path).map_err(|cause| blame(invalid(cause)))?;
    let file: Value = serde_json::from_str(&text)
        .map_err(|cause| blame(invalid(format!("line {} is not JSON", cause.line()))))?;
    let token = from_file(http, &file).await.map_err(blame)?;
    let holder = Holder {
        service_account: service_account(&file).map(Into::into),
        rests_on_a_login: file.get("source_credentials").unwrap_or(&file)["type"]
            == "authorized_user",
    };
    Ok(Token { quota_project: file["quota_project_id"].as_str().map(Into::into), holder, ..token })
}

fn service_account(file: &Value) -> Option<&str> {
    let url = file["service_account_impersonation_url"].as_str();
    let impersonated = url.and_then(|url| Some(url.rsplit_once('/')?.1.split_once(':')?.0));
    impersonated.or(file["client_email"].as_str())
}

/// Implements [`GoogleKeys::signer`](crate::bucket_keys::GoogleKeys::signer).
pub(crate) async fn signer(http: &Http, given: Option<&Path>) -> Result<(String, Option<String>)> {
    let none = || invalid("the Google credentials are not a service account's");
    let Some(path) = given.map(Path::to_owned).or_else(standard_file) else {
        let head = metadata_request("email").ok_or_else(none)?;
        let reply =
            timeout(METADATA_TIMEOUT, http.send("the metadata server", head, String::new())).await;
        let reply = reply.ok().and_then(Result::ok).filter(|it| it.status().is_success());
        return Ok((reply.ok_or_else(none)?.body().trim().into(), None));
    };
    let file: Value = serde_json::from_str(&fleetfit_text::read_text(&path).map_err(invalid)?)
        .unwrap_or_default();
    let account = service_account(&file).ok_or_else(none)?;
    Ok((account.into(), file["private_key"].as_str().map(Into::into)))
}

/// A request to the metadata server about this machine's service account. `None` if `NO_GCE_CHECK` turns
/// such requests off.
fn metadata_request(item: &str) -> Option<request::Builder> {
    let is_off =
        std::env::var("NO_GCE_CHECK").is_ok_and(|value| value.eq_ignore_ascii_case("true"));
    let host = std::env::var("GCE_METADATA_HOST").unwrap_or("metadata.google.internal".into());
    let url = format!("http://{host}/computeMetadata/v1/instance/service-accounts/default/{item}");
    (!is_off).then(|| Request::get(url).header("metadata-flavor", "Google"))
}

fn standard_file() -> Option<PathBuf> {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    set("GOOGLE_APPLICATION_CREDENTIALS").or_else(|| {
        let folder =
            set("CLOUDSDK_CONFIG").or_else(|| Some(set("HOME")?.join(".config/gcloud")))?;
        Some(folder.join("application_default_credentials.json")).filter(|file| file.exists())
    })
}

async fn from_file(http: &Http, file: &Value) -> Result<Token> {
    let source = file.get("source_credentials").unwrap_or(file);
    let field = |key: &str| source[key].as_str().ok_or_else(|| invalid(format!("it has no {key}")));
    let url = field("token_uri").or(field("token_url")).unwrap_or(TOKEN_URL);
    let form = |pairs: &[(&str, &str)]| {
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    };
    let form = match field("type")? {
        "service_account" => {
            let assertion = assertion(field("client_email")?, field("private_key")?, url)?;
            form(&[
                ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
                ("assertion", &assertion),
            ])
        }
        "authorized_user" => form(&[
            ("grant_type", "refresh_token"),
            ("client_id", field("client_id")?),
            ("client_secret", field("client_secret")?),
            ("refresh_token", field("refresh_token")?),
        ]),
        "external_account" => form(&[
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("requested_token_type", "urn:ietf:params:oauth:token-type:access_token"),
            ("scope", SCOPE),
            ("audience", field("audience")?),
            ("subject_token_type", field("subject_token_type")?),
            ("subject_token", &subject_token(&source["credential_source"])?),
        ]),
        _ => return Err(invalid("it is of a type that fleetfit does not know")),
    };
    let head = Request::post(url).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
    let token = ask(http, head, form).await?;
    let Some(url) = file["service_account_impersonation_url"].as_str() else { return Ok(token) };
    let head = Request::post(url).header(header::AUTHORIZATION, format!("Bearer {}", token.secret));
    let body = json!({"scope": [SCOPE], "delegates": file.get("delegates").unwrap_or(&json!([]))});
    ask(http, head.header(header::CONTENT_TYPE, "application/json"), body.to_string()).await
}

/// A JSON Web Token that the service account signs.
fn assertion(account: &str, pem: &str, audience: &str) -> Result<String> {
    let der = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).ok();
    let key = der.and_then(|der| RsaKeyPair::from_pkcs8(der.secret_pkcs8_der()).ok());
    let key = key.ok_or_else(|| invalid("its private_key is not an RSA key"))?;
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({"iss": account, "scope": SCOPE, "aud": audience, "iat": now, "exp": now + HOUR as i64});
    let parts = [json!({"alg": "RS256", "typ": "JWT"}), claims];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let mut signature = vec![0; key.public().modulus_len()];
    let random = ring::rand::SystemRandom::new();
    key.sign(&RSA_PKCS1_SHA256, &random, signed.as_bytes(), &mut signature)
        .map_err(|_| invalid("its private_key cannot sign"))?;
    Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
}

fn subject_token(source: &Value) -> Result<String> {
    let file =
        source["file"].as_str().ok_or_else(|| invalid("its credential_source is not a file"))?;
    let text = fleetfit_text::read_secret(Some(file.as_ref()), None)
        .map_err(|cause| invalid(format!("its token {cause}")))?;
    let Some(key) = source["format"]["subject_token_field_name"].as_str() else { return Ok(text) };
    let json: Value = serde_json::from_str(&text).unwrap_or_default();
    json[key].as_str().map(Into::into).ok_or_else(|| invalid(format!("{file:?} has no {key}")))
}

async fn from_metadata(http: &Http) -> Result<Token> {
    let none = |why: &str| {
        format!("there are no Google credentials: no file was found, and {why}; {REMEDY}")
    };
    let head = metadata_request("token").ok_or_else(|| invalid(none("NO_GCE_CHECK is set")))?;
    match timeout(METADATA_TIMEOUT, ask(http, head, String::new())).await {
        Ok(token) => token.map_err(|error| error.kind.error(none(&error.message))),
        Err(_) => Err(ErrorKind::Throttled.error(none("no metadata server answered"))),
    }
}

/// Requests a token. No failure here is `Unknown`, because nothing has been sent to Compute Engine. A server error is
/// `Throttled`, because the server may answer next time.
async fn ask(http: &Http, head: request::Builder, body: String) -> Result<Token> {
    let reply = http
        .send("the request for a token", head, body)
        .await
        .map_err(|error| ErrorKind::Throttled.error(error))?;
    let json: Value = serde_json::from_str(reply.body()).unwrap_or_default();
    let Some(secret) = json["access_token"].as_str().or(json["accessToken"].as_str()) else {
        let said = [&json["error"], &json["error_description"], &json["error"]["message"]]
            .map(Value::as_str);
        let said: Vec<_> = said.into_iter().flatten().collect();
        let kind = if reply.status().is_client_error() && reply.status() != 429 {
            ErrorKind::Invalid
        } else {
            ErrorKind::Throttled
        };
        return Err(kind.error(format!(
            "they have expired or were refused (HTTP {}: {})",
            reply.status().as_u16(),
            said.join(": ")
        )));
    };
    let life = Duration::from_secs(json["expires_in"].as_u64().unwrap_or(HOUR).min(HOUR));
    Ok(Token {
        secret: secret.into(),
        expires: Instant::now() + life,
        quota_project: None,
        holder: Holder::default(),
    })
}

fn invalid(problem: impl std::fmt::Display) -> Error {
    ErrorKind::Invalid.error(problem)
}
