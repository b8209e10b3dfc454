//! Where on Compute Engine a pool's VMs go, and what they are made with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::{Billing, Name, Quoted};
use serde::Deserialize;

use crate::cloud::{check_endpoint, check_names, labels};
use crate::{AddressKind, Size, Tuning, TypeSettings, UserData};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GceSettings {
    /// The project's id. It is required, because a project taken from the environment could change and
    /// hide the pool's VMs.
    pub project: Name,
    /// The zones to launch in, in order of preference.
    pub zones: Vec<Name>,
    /// A file of Google credentials. `None` searches for the application default credentials.
    pub credentials_file: Option<PathBuf>,
    /// A scheme and a host that replace those of every Google API that the provider calls. `None` uses Google's own.
    pub endpoint: Option<String>,
    /// The boot image: a name in the project, or a path that starts with `projects/`. The same forms work for
    /// `instance_template`, `network` and `subnetwork`.
    pub image: Option<String>,
    pub instance_template: Option<String>,
    pub network: Option<String>,
    pub subnetwork: Option<String>,
    pub boot_disk_size: Option<Size>,
    pub boot_disk_type: Option<String>,
    /// The email address of the VMs' service account. `None` gives them no identity, unless a template does.
    pub service_account: Option<String>,
    pub network_tags: Vec<String>,
    pub labels: BTreeMap<String, String>,
    /// Instance metadata, which is merged over the template's.
    pub metadata: BTreeMap<String, String>,
    pub user_data: Option<UserData>,
    pub user_data_file: Option<PathBuf>,
    pub address: AddressKind,
    /// Give each VM a public address, even though callers and the daemon are given the private one.
    pub public_ipv4: bool,
    /// Google deletes each VM this long after it starts.
    #[serde(skip)]
    pub lifetime: Option<Duration>,
    /// Overrides for each VM type, by its name.
    #[serde(skip)]
    pub types: BTreeMap<Name, TypeSettings>,
}

impl GceSettings {
    /// The longest that Google can be asked to let a VM run.
    pub const LONGEST_LIFETIME: Duration = Duration::from_hours(120 * 24);
    pub const BILLING: Billing =
        Billing { minimum: Duration::from_secs(60), increment: Duration::from_secs(1) };

    pub(super) fn has_public_addresses(&self) -> bool {
        self.address == AddressKind::Public || self.public_ipv4
    }

    /// Checks the settings. The error starts with the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        if self.project.is_empty() || self.project.contains('/') || !is_path(&self.project) {
            return Err(format!("project is {}; give the project's id", Quoted(&self.project)));
        }
        check_endpoint("endpoint", self.endpoint.as_deref())?;
        check_names("zones", &self.zones, "us-central1-a")?;
        if let Some(zone) = self.zones.iter().find(|zone| zone.matches('-').count() < 2) {
            return Err(format!(
                "zones has {}; give a zone such as \"us-central1-a\", and not a region",
                Quoted(zone)
            ));
        }
        let own = self.types.values().flat_map(|it| {
            [("image", &it.image), ("instance_template", &it.template), ("gpu_type", &it.gpu_type)]
        });
        let all = [
            ("image", &self.image),
            ("instance_template", &self.instance_template),
            ("network", &self.network),
            ("subnetwork", &self.subnetwork),
            ("boot_disk_type", &self.boot_disk_type),
        ];
        for (key, value) in all.into_iter().chain(own) {
            if let Some(value) = value.as_ref().filter(|value| !is_path(value)) {
                return Err(format!(
                    "{key} is {}; give a name, or a path that starts with projects/",
                    Quoted(value)
                ));
            }
        }
        match (&self.image, &self.instance_template) {
            (None, None) => return Err("image is required, unless instance_template is set".into()),
            (None, _) if self.boot_disk_size.is_some() || self.boot_disk_type.is_some() => {
                return Err("image is required for boot_disk_size and boot_disk_type; without it, the template has the disks".into());
            }
            _ => {}
        }
        if self.metadata.keys().any(|key| key.starts_with("user-data")) {
            return Err(
                "metadata cannot have the user data; give it as user_data or user_data_file".into(),
            );
        }
        labels::validate(
            &self.labels,
            is_label,
            "a label has at most 63 lower-case letters, digits, '_' or '-', and a key starts with a letter",
        )
    }

    pub fn tuning(&self) -> Tuning {
        Tuning {
            // A launch waits for its operation, since only that tells whether the zone had room.
            call_timeout: Duration::from_secs(180),
            max_concurrent_calls: 64,
            visibility_timeout: Duration::from_secs(120),
            lost_after: Duration::from_secs(60),
            // Spot prices change once a day at most, and the price list is long.
            spot_price_interval: Duration::from_secs(6 * 3600),
            ..Tuning::default()
        }
    }

    /// Identifies where the VMs live: the project and the endpoint. Settings with another identity would not list them.
    pub fn identity(&self) -> Name {
        match &self.endpoint {
            Some(url) => format!("gce {} {}", self.project, url.trim_end_matches('/')).into(),
            None => format!("gce {}", self.project).into(),
        }
    }

    /// The paths of a VM type's image and instance template. A type that has its own template inherits
    /// neither from the pool.
    pub(super) fn source_for(&self, vm_type: &Name) -> [Option<String>; 2] {
        let (image, template) = match self.types.get(vm_type) {
            Some(own) if own.template.is_some() => (own.image.as_ref(), own.template.as_ref()),
            own => (
                own.and_then(|own| own.image.as_ref()).or(self.image.as_ref()),
                self.instance_template.as_ref(),
            ),
        };
        [
            image.map(|name| self.path("global/images", name)),
            template.map(|name| self.path("global/instanceTemplates", name)),
        ]
    }

    /// Expands `name` to a path that starts with `projects/`. `name` may be a whole URL, such a path, a path within the
    /// project, or a bare name in `collection`.
    pub(super) fn path(&self, collection: &str, name: &str) -> String {
        match name.find("projects/") {
            Some(at) => name[at..].into(),
            None if name.starts_with("global/") || name.starts_with("regions/") => {
                format!("projects/{}/{name}", self.project)
            }
            None => format!("projects/{}/{collection}/{name}", self.project),
        }
    }
}

pub(super) fn region_of(zone: &str) -> &str {
    zone.rsplit_once('-').map_or(zone, |(region, _)| region)
}

pub(super) fn is_path(text: &str) -> bool {
    !text.is_empty()
        && !text.contains("..")
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "/:._-".contains(c))
}

fn is_label(key: &str, value: &str) -> bool {
    let is_plain = |text: &str| {
        text.chars().count() <= 63
            && text.chars().all(|c| c.is_alphanumeric() && !c.is_uppercase() || "_-".contains(c))
    };
    key.starts_with(char::is_alphabetic) && is_plain(key) && is_plain(value)
}
