//! Settings that several providers share. Each validation error starts with the setting's key.

use std::fmt;

use fleetfit_core::{Name, Quantity, Quoted, VmType};
use serde::{Deserialize, Deserializer, de};

/// Launch settings for one VM type, which override those of the pool's provider.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TypeSettings {
    pub image: Option<String>,
    /// EC2's launch template, or Google's instance template.
    pub template: Option<String>,
    pub template_version: Option<String>,
    /// Google's name for the GPUs to attach, where the machine type has none of its own.
    pub gpu_type: Option<String>,
}

impl TypeSettings {
    /// These settings as one entry of a [`fingerprint`](crate::fingerprint). `name` is the VM type's name.
    pub(crate) fn digest(&self, name: &str) -> (&'static str, String) {
        let values = [&self.image, &self.template, &self.template_version, &self.gpu_type];
        ("type", format!("{name} {}", values.map(|it| it.as_deref().unwrap_or_default()).join(" ")))
    }
}

/// The size of a disk, in bytes. In a configuration file it is written with a unit, such as `50Gi`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Size(pub u64);

impl Size {
    pub(crate) fn gib(self) -> u64 {
        self.0.div_ceil(1 << 30)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes = text.trim().parse().ok().map(|amount: Quantity| amount.millis() / 1000);
        let problem =
            || format!("is {}; it must be a size with a unit, such as \"50Gi\"", Quoted(&text));
        bytes
            .filter(|bytes| *bytes >= 1 << 20)
            .map(Self)
            .ok_or_else(|| de::Error::custom(problem()))
    }
}

/// Which of an instance's IPv4 addresses callers are given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum AddressKind {
    #[default]
    Private,
    Public,
}

/// The operator's user data. Boot scripts often hold secrets, so `Debug` shows only the length.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct UserData(pub String);

impl fmt::Debug for UserData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.0.len())
    }
}

pub(crate) fn instance_type(vm_type: &VmType) -> &Name {
    vm_type.instance_type.as_ref().unwrap_or(&vm_type.name)
}

/// Checks that an endpoint is an HTTP or HTTPS URL. The error does not quote the URL, which may hold a password.
pub(crate) fn check_endpoint(key: &str, url: Option<&str>) -> Result<(), String> {
    let is_good = |url: &str| {
        !url.contains(['@', '?', '#'])
            && url.parse::<http::Uri>().is_ok_and(|uri| {
                matches!(uri.scheme_str(), Some("http" | "https"))
                    && uri.host().is_some_and(|host| !host.is_empty())
            })
    };
    match url.is_none_or(is_good) {
        true => Ok(()),
        false => Err(format!("{key} must be an http or https URL with no user or query")),
    }
}

/// Checks that there is at least one name, that none is repeated, and that each is safe to use in a URL.
pub(crate) fn check_names(key: &str, names: &[Name], example: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    for (at, name) in names.iter().enumerate() {
        if name.is_empty() || !name.chars().all(is_plain) {
            return Err(format!("{key} has {}; give a name such as {example:?}", Quoted(name)));
        } else if names[..at].contains(name) {
            return Err(format!("{key} has {} twice", Quoted(name)));
        }
    }
    names
        .first()
        .map(drop)
        .ok_or_else(|| format!("{key} is required; give a list such as [{example:?}]"))
}
