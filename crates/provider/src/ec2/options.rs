//! The settings that [`Ec2Settings`] cannot take, since programs build that whole.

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
    /// `None` is the image's or the template's, as for the others that are optional.
    pub root_volume_size: Option<Size>,
    pub root_volume_type: Option<String>,
    /// Its name in the image. `None` asks EC2, which works only for an image's id.
    pub root_device: Option<String>,
    /// Whether the metadata service demands a token.
    pub imdsv2: Option<bool>,
    pub imds_hop_limit: Option<u8>,
    /// Ask for a public address, even though callers and the daemon are given the private one.
    pub public_ipv4: bool,
    /// For burstable types. `None` is `Standard`, unless a launch template decides.
    pub cpu_credits: Option<CpuCredits>,
    /// Each instance powers itself off this long after it boots, which terminates it.
    #[serde(skip)]
    pub lifetime: Option<Duration>,
    /// By the name of the VM type. Each of a pool's types has an entry, if any has.
    #[serde(skip)]
    pub types: BTreeMap<Name, TypeSettings>,
}

/// What a burstable instance, such as a T3, does when it has used up its CPU credits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CpuCredits {
    /// It slows down, and costs only its price.
    Standard,
    /// It keeps its speed, for a charge that no price here includes.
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

    /// The image and template of a type. Its own template replaces both.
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

    /// For a [`fingerprint`](crate::fingerprint).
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
