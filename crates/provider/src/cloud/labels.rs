//! The labels and the name that say whose a VM is, in a form that both Hetzner and Google take.

use std::collections::BTreeMap;

use fleetfit_core::Quoted;

use crate::{Error, ErrorKind, LaunchRequest, Scope, fingerprint};

// The VMs that are running carry these keys.
const PREFIX: &str = "fleetfit-";
pub(crate) const FLEET: &str = "fleetfit-fleet";
const POOL: &str = "fleetfit-pool";
const VM: &str = "fleetfit-vm";
const MAX_CUSTOM: usize = 60;

pub(crate) type Labels = BTreeMap<String, String>;

pub(crate) fn of_scope(scope: &Scope) -> [(&'static str, String); 2] {
    [(FLEET, value(&scope.fleet_id)), (POOL, value(&scope.pool))]
}

pub(crate) fn of_launch(request: &LaunchRequest, custom: &Labels) -> Labels {
    let own = of_scope(&request.scope).into_iter().chain([(VM, request.vm_id.to_string())]);
    custom.clone().into_iter().chain(own.map(|(key, value)| (key.into(), value))).collect()
}

/// The VM's id, if these labels are of the scope.
pub(crate) fn vm_id<'a>(labels: &'a Labels, scope: &Scope) -> Option<&'a str> {
    let is_ours = of_scope(scope).iter().all(|(key, value)| labels.get(*key) == Some(value));
    is_ours.then(|| labels.get(VM).map_or("", String::as_str))
}

/// `None` unless a fleet has marked the VM. A name that a label cannot hold is given as its digest.
pub(crate) fn scope_of(labels: &Labels) -> Option<Scope> {
    let pool = labels.get(POOL).map(Into::into).unwrap_or_default();
    Some(Scope { fleet_id: labels.get(FLEET)?.into(), pool })
}

pub(crate) fn not_ours(provider_id: &str, scope: &Scope, vm_id: &str) -> Error {
    let (vm, pool) = (Quoted(vm_id), Quoted(&scope.pool));
    ErrorKind::Invalid.error(format!(
        "{provider_id} is not labelled as VM {vm} of this fleet's pool {pool}, so it was left alone"
    ))
}

/// It is the same for a launch that is repeated, and for no other.
pub(crate) fn name(request: &LaunchRequest) -> String {
    format!("fleetfit-{}-{:016x}", request.vm_id, attempt(request, "name"))
}

pub(crate) fn attempt(request: &LaunchRequest, purpose: &'static str) -> u64 {
    let Scope { fleet_id, pool } = &request.scope;
    fingerprint([("fleet", fleet_id.as_str()), ("pool", pool), (purpose, &request.token)])
}

/// A name that a label cannot hold goes by its digest.
fn value(name: &str) -> String {
    let is_plain = name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
    match is_plain && has_plain_ends(name) {
        true => name.into(),
        false => format!("x-{:016x}", fingerprint([("name", name)])),
    }
}

pub(crate) fn has_plain_ends(text: &str) -> bool {
    text.len() <= 63 && text.trim_matches(|c: char| !c.is_alphanumeric()) == text
}

/// `is_allowed` is the cloud's `rule` for a key and its value.
pub(crate) fn validate(
    custom: &Labels,
    is_allowed: fn(&str, &str) -> bool,
    rule: &str,
) -> Result<(), String> {
    if custom.len() > MAX_CUSTOM {
        return Err(format!("labels has {} labels; there is room for {MAX_CUSTOM}", custom.len()));
    }
    match custom.iter().find(|(key, value)| key.starts_with(PREFIX) || !is_allowed(key, value)) {
        Some((key, _)) if key.starts_with(PREFIX) => Err(format!(
            "labels has {}, but keys that start with {PREFIX:?} are reserved",
            Quoted(key)
        )),
        Some((key, value)) => {
            Err(format!("labels has {} = {}, but {rule}", Quoted(key), Quoted(value)))
        }
        None => Ok(()),
    }
}
