//! Further EC2 settings. They cannot be added to [`Ec2Settings`], because a new field would break programs that
//! construct that struct.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::Name;
use serde::Deserialize;

use super::Ec2Settings;
use crate::{Size, TypeSettings};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Ec2Options {
    /// The size of the root volume. `None` leaves it to the image or the launch template.
    pub root_volume_size: Option<Size>,
    pub root_volume_type: Option<String>,
    /// The name of the image's root device. With `None`, EC2 is asked, which works only if `image` is an AMI id.
    pub root_device: Option<String>,
    /// Whether the instance metadata service demands a token. `None` leaves it to the image or the launch template.
    pub imdsv2: Option<bool>,
    pub imds_hop_limit: Option<u8>,
    /// Ask for a public address, even though callers and the daemon are given the private one.
    pub public_ipv4: bool,
    /// The credit mode of burstable types. `None` means `Standard`, or the launch template's choice if there is one.
    pub cpu_credits: Option<CpuCredits>,
    /// Each instance powers itself off this long after it boots, which terminates it.
    #[serde(skip)]
    pub lifetime: Option<Duration>,
    /// Overrides for each VM type, by its name. If any of a pool's types has an entry, all of them have one.
    #[serde(skip)]
    pub types: BTreeMap<Name, TypeSettings>,
}

/// What a burstable instance, such as a T3, does when it has used up its CPU credits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CpuCredits {
    /// The instance slows down, and costs no more than its hourly price.
    Standard,
    /// The instance keeps its speed, for an extra charge that fleetfit's prices do not include.
    Unlimited,
}

impl CpuCredits {
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Standard => "standard",
            Self::Unlimited => "unlimited",
        }
    }
}

impl Ec2Options {
    pub const KEYS: &[&str] = &[
        "root_volume_size",
        "root_volume_type",
        "root_device",
        "imdsv2",
        "imds_hop_limit",
        "public_ipv4",
        "cpu_credits",
    ];

    /// The image and launch template for a VM type. A type that has its own template inherits neither from the pool.
    pub(super) fn source_for(&self, settings: &Ec2Settings, vm_type: &Name) -> TypeSettings {
        match self.types.get(vm_type).cloned().unwrap_or_default() {
            own if own.template.is_some() => own,
            own => TypeSettings {
                image: own.image.or(settings.image.clone()),
                template: settings.launch_template.clone(),
                template_version: own.template_version.or(settings.launch_template_version.clone()),
                gpu_type: None,
            },
        }
    }

    pub(super) fn shapes_the_root(&self) -> bool {
        self.root_volume_size.is_some() || self.root_volume_type.is_some()
    }

    /// These options as entries of a [`fingerprint`](crate::fingerprint).
    pub(super) fn digest(&self) -> impl Iterator<Item = (&'static str, String)> {
        let single = [
            ("root_volume_size", self.root_volume_size.map(|size| size.gib().to_string())),
            ("root_volume_type", self.root_volume_type.clone()),
            ("imdsv2", self.imdsv2.map(|it| it.to_string())),
            ("imds_hop_limit", self.imds_hop_limit.map(|it| it.to_string())),
            ("public_ipv4", self.public_ipv4.then(String::new)),
            ("cpu_credits", self.cpu_credits.map(|it| it.word().into())),
        ];
        let types = self.types.iter().filter(|(_, own)| **own != TypeSettings::default());
        single
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .chain(types.map(|(name, own)| own.digest(name)))
    }
}
