//! The labels and the name that mark a VM as ours, in a form that both Hetzner and Google accept.

use std::collections::BTreeMap;

use fleetfit_core::Quoted;

use crate::{Error, ErrorKind, LaunchRequest, Scope, fingerprint};

// Running VMs carry these keys, so changing one would lose track of those VMs.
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

/// The VM id in these labels, or `None` if they belong to another scope.
pub(crate) fn vm_id<'a>(labels: &'a Labels, scope: &Scope) -> Option<&'a str> {
    let is_ours = of_scope(scope).iter().all(|(key, value)| labels.get(*key) == Some(value));
    is_ours.then(|| labels.get(VM).map_or("", String::as_str))
}

/// The fleet and pool named in these labels, or `None` if no fleet has marked the VM. A name that is not a valid label
/// value comes back as its digest.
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

/// The VM's name in the cloud. A repeated launch gets the same name, and every other launch gets a different one.
pub(crate) fn name(request: &LaunchRequest) -> String {
    format!("fleetfit-{}-{:016x}", request.vm_id, attempt(request, "name"))
}

pub(crate) fn attempt(request: &LaunchRequest, purpose: &'static str) -> u64 {
    let Scope { fleet_id, pool } = &request.scope;
    fingerprint([("fleet", fleet_id.as_str()), ("pool", pool), (purpose, &request.token)])
}

/// Converts a fleet's or pool's name to a label value. A name that is not a valid value is replaced by its digest.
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

/// Checks the user's own labels. `is_allowed` tests a key and value against the cloud's rule, and `rule` states that
/// rule for the error message.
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
