//! The JSON that the program reads and writes.

use std::collections::BTreeMap;

use fleetfit_core::Name;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};

use super::run::Output;
use crate::{ErrorKind, Instance, InstanceState, LaunchRequest, Result, Scope};

/// The limit on an id or an address. They are stored with every event about their VM, so they must stay small.
const TEXT_BYTES: usize = 1024;

/// Turns a finished run into a reply or an error. Only a well-formed refusal promises that the call had no effect.
pub(super) fn reply<T: DeserializeOwned>(output: &Output) -> Result<T> {
    if output.status.success() {
        let problem = |cause| format!("gave a reply that is not valid: {cause}");
        return object(&output.stdout).map_err(|e| output.error(ErrorKind::Unknown, &problem(e)));
    }
    // A program that a signal ended may not have finished undoing its work.
    Err(match (output.status.code(), object(&output.stdout)) {
        (Some(_), Ok(Refusal { error, message })) => {
            let kind = match error.as_str() {
                "no_capacity" => ErrorKind::NoCapacity,
                "throttled" => ErrorKind::Throttled,
                "invalid" => ErrorKind::Invalid,
                _ => ErrorKind::Unknown,
            };
            output.error(kind, &format!("failed with {error}: {message}"))
        }
        _ => output.error(ErrorKind::Unknown, &format!("failed ({})", output.status)),
    })
}

fn object<T: DeserializeOwned>(json: &[u8]) -> Result<T, String> {
    let json = fleetfit_text::decode(json)?;
    // serde would also fill a struct from an array, and so take `[[]]` for an empty listing.
    if !json.trim_ascii_start().starts_with('{') {
        return Err("its standard output must be one JSON object, and nothing else".into());
    }
    serde_json::from_str(&json).map_err(|cause| cause.to_string())
}

#[derive(Serialize)]
pub(super) struct Launch<'a> {
    #[serde(flatten)]
    scope: &'a Scope,
    vm_id: String,
    vm_type: &'a str,
    token: &'a str,
    instance_type: &'a str,
    spot: bool,
    /// The amounts are strings, because a JSON number is not exact in every language.
    capacity: BTreeMap<&'a str, String>,
    labels: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_data: Option<String>,
}

impl<'a> Launch<'a> {
    pub(super) fn new(request: &'a LaunchRequest, user_data: Option<String>) -> Self {
        let vm_type = &request.vm_type;
        Self {
            scope: &request.scope,
            vm_id: request.vm_id.to_string(),
            vm_type: &vm_type.name,
            token: &request.token,
            instance_type: vm_type.instance_type.as_ref().unwrap_or(&vm_type.name),
            spot: vm_type.spot,
            capacity: vm_type.capacity.iter().map(|(k, v)| (k.as_str(), v.to_string())).collect(),
            labels: vm_type.labels.iter().map(|(k, v)| (k.as_str(), v.as_str())).collect(),
            user_data,
        }
    }
}

#[derive(Serialize)]
pub(super) struct Terminate<'a> {
    #[serde(flatten)]
    pub(super) scope: &'a Scope,
    pub(super) vm_id: &'a str,
    pub(super) provider_id: &'a str,
}

#[derive(Deserialize)]
pub(super) struct Launched {
    #[serde(deserialize_with = "provider_id")]
    pub(super) provider_id: Name,
}

#[derive(Deserialize)]
pub(super) struct Listing {
    pub(super) vms: Vec<Listed>,
}

#[derive(Deserialize)]
pub(super) struct Listed {
    #[serde(deserialize_with = "vm_id")]
    vm_id: Name,
    #[serde(deserialize_with = "provider_id")]
    pub(super) provider_id: Name,
    state: InstanceState,
    #[serde(default, deserialize_with = "address")]
    address: Name,
    /// The VM's public address. Empty if that is the same as `address`.
    #[serde(default, deserialize_with = "address")]
    pub(super) public_address: Name,
    /// Kept as raw JSON and parsed later, so that a malformed notice cannot fail the whole listing.
    pub(super) notice: Option<serde_json::Value>,
}

impl From<Listed> for Instance {
    fn from(Listed { vm_id, provider_id, state, address, .. }: Listed) -> Self {
        Self { vm_id, provider_id, state, address }
    }
}

#[derive(Deserialize)]
pub(super) struct Terminated {}

#[derive(Deserialize)]
struct Refusal {
    error: String,
    message: String,
}

fn vm_id<'de, D: Deserializer<'de>>(json: D) -> Result<Name, D::Error> {
    bounded("vm_id", Name::deserialize(json)?)
}

fn provider_id<'de, D: Deserializer<'de>>(json: D) -> Result<Name, D::Error> {
    match Name::deserialize(json)? {
        id if id.is_empty() => Err(D::Error::custom("provider_id is empty")),
        id => bounded("provider_id", id),
    }
}

fn address<'de, D: Deserializer<'de>>(json: D) -> Result<Name, D::Error> {
    bounded("address", Option::deserialize(json)?.unwrap_or_default())
}

fn bounded<E: serde::de::Error>(field: &str, text: Name) -> Result<Name, E> {
    if text.len() > TEXT_BYTES {
        return Err(E::custom(format!("{field} is longer than {TEXT_BYTES} bytes")));
    }
    Ok(text)
}
