//! Where at Hetzner a pool's servers go, and what they are made with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::{Billing, Name};
use serde::Deserialize;

use crate::cloud::{check_endpoint, check_names, labels};
use crate::{AddressKind, Tuning, TypeSettings, UserData};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HetznerSettings {
    pub token_file: Option<PathBuf>,
    /// The environment variable that holds the API token. If neither this nor `token_file` is set,
    /// `HCLOUD_TOKEN` is used.
    pub token_env: Option<String>,
    /// The digest of a token that the operator confirms belongs to the pool's project. Without this, a new token is
    /// accepted only if it can see one of the servers that fleetfit made in that project.
    pub vouch_for: Option<Name>,
    /// The API's base URL, including its version. `None` uses Hetzner's own.
    pub endpoint: Option<String>,
    /// The name of an image, or the id of a snapshot.
    pub image: Option<String>,
    /// The locations to launch in, in order of preference.
    pub locations: Vec<Name>,
    /// The private networks to attach, by name or id. `firewalls` and `ssh_keys` take the same forms.
    pub networks: Vec<String>,
    pub firewalls: Vec<String>,
    pub ssh_keys: Vec<String>,
    pub labels: BTreeMap<String, String>,
    pub user_data: Option<UserData>,
    pub user_data_file: Option<PathBuf>,
    /// Which of a server's addresses callers are given. `None` means the public one.
    pub address: Option<AddressKind>,
    /// Whether each server gets a public IPv4 address. `None` means true.
    pub public_ipv4: Option<bool>,
    /// Each server powers itself off this long after it boots. Hetzner still bills it until it is deleted.
    #[serde(skip)]
    pub lifetime: Option<Duration>,
    /// Overrides for each VM type, by its name. Only `image` applies to Hetzner.
    #[serde(skip)]
    pub types: BTreeMap<Name, TypeSettings>,
}

impl HetznerSettings {
    pub const BILLING: Billing = Billing { minimum: HOUR, increment: HOUR };

    /// Checks the settings. The error starts with the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        check_endpoint("endpoint", self.endpoint.as_deref())?;
        check_names("locations", &self.locations, "fsn1")?;
        labels::validate(
            &self.labels,
            is_label,
            "a label has at most 63 letters, digits, '.', '_' or '-', and a letter or digit at both ends",
        )?;
        let is_private = self.address == Some(AddressKind::Private);
        let problem = if self.token_file.is_some() && self.token_env.is_some() {
            "token_file and token_env are both set; keep one"
        } else if self.image.as_ref().is_none_or(|image| image.trim().is_empty()) {
            "image is required; give one such as \"debian-13\""
        } else if is_private && self.networks.is_empty() {
            "address is \"private\", which needs one of networks"
        } else if !is_private && self.public_ipv4 == Some(false) {
            "public_ipv4 is false, which needs address = \"private\""
        } else {
            return Ok(());
        };
        Err(problem.into())
    }

    pub fn tuning(&self) -> Tuning {
        // A burst of launches must leave requests for listings and deletions.
        Tuning { calls_per_second: 5.0, lost_after: Duration::from_secs(60), ..Tuning::default() }
    }

    /// Identifies where the VMs live, as far as the settings can tell. They show the endpoint, but not the project.
    pub fn identity(&self) -> Name {
        self.endpoint
            .as_ref()
            .map_or("hetzner".into(), |url| format!("hetzner {}", url.trim_end_matches('/')).into())
    }

    pub(super) fn image_for(&self, vm_type: &Name) -> &str {
        let own = self.types.get(vm_type).and_then(|own| own.image.as_deref());
        own.or(self.image.as_deref()).unwrap_or_default()
    }

    /// The lists of things to attach to a server, each with its key in the settings, which is also its path in the API.
    pub(super) fn attachments(&self) -> [(&'static str, &Vec<String>); 3] {
        [("networks", &self.networks), ("firewalls", &self.firewalls), ("ssh_keys", &self.ssh_keys)]
    }
}

/// Whether Hetzner accepts this label. A key may be prefixed with a domain and a slash.
fn is_label(key: &str, value: &str) -> bool {
    let is_plain = |text: &str| {
        labels::has_plain_ends(text)
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    key.splitn(2, '/').all(|part| !part.is_empty() && is_plain(part)) && is_plain(value)
}
