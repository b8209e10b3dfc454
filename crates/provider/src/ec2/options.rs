//! The settings that [`Ec2Settings`] cannot take, since programs build that whole.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quoted};
use serde::Deserialize;

use super::Ec2Settings;
use super::settings::is_id;
use crate::{Size, TypeSettings};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Ec2Options {
    /// `None` is the image's or the template's, as for all but the last of these.
    pub root_volume_size: Option<Size>,
    pub root_volume_type: Option<String>,
    /// Its name in the image. `None` asks EC2, which works only for an image's id.
    pub root_device: Option<String>,
    /// Whether the metadata service demands a token.
    pub imdsv2: Option<bool>,
    pub imds_hop_limit: Option<u8>,
    /// By the name of the VM type. Each of a pool's types has an entry, if any has.
    #[serde(skip)]
    pub types: BTreeMap<Name, TypeSettings>,
}

impl Ec2Options {
    pub const KEYS: &[&str] =
        &["root_volume_size", "root_volume_type", "root_device", "imdsv2", "imds_hop_limit"];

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

    pub(super) fn validate(&self, settings: &Ec2Settings) -> Result<(), String> {
        if self.imds_hop_limit.is_some_and(|hops| !(1..=64).contains(&hops)) {
            return Err("imds_hop_limit must be from 1 to 64".into());
        } else if self.types.is_empty() {
            return self.validate_source(&self.source_for(settings, &Name::default()));
        }
        self.types.keys().try_for_each(|name| {
            let checked = self.validate_source(&self.source_for(settings, name));
            checked.map_err(|problem| format!("{problem} (for the VM type {})", Quoted(name)))
        })
    }

    fn validate_source(&self, source: &TypeSettings) -> Result<(), String> {
        let TypeSettings { image, template, template_version, .. } = source;
        for (key, value) in [
            ("image", image),
            ("launch_template", template),
            ("launch_template_version", template_version),
        ] {
            if value.as_deref().is_some_and(|value| value.trim().is_empty()) {
                return Err(format!("{key} is empty; give it a value or leave it out"));
            }
        }
        match (image, template) {
            (None, None) => return Err("image is required, unless launch_template is set".into()),
            (Some(image), _) if !is_id(image, "ami-") && !image.starts_with("resolve:ssm:") => {
                let rule = "it must be an id that starts with ami-, or resolve:ssm:PARAMETER";
                return Err(format!("image is {}; {rule}", Quoted(image)));
            }
            _ => {}
        }
        if let Some(version) = template_version {
            let key = "launch_template_version";
            if template.is_none() {
                return Err(format!("{key} is set, but launch_template is not"));
            }
            let is_number = version.parse::<std::num::NonZeroU64>().is_ok();
            if !is_number && !matches!(version.as_str(), "$Latest" | "$Default") {
                let rule = "it must be a number from 1, \"$Latest\" or \"$Default\"";
                return Err(format!("{key} is {}; {rule}", Quoted(version)));
            }
        }
        if self.shapes_the_root()
            && self.root_device.is_none()
            && !image.as_ref().is_some_and(|image| is_id(image, "ami-"))
        {
            return Err("root_device is required to set the root volume, unless image is an id; Amazon Linux and Debian have \"/dev/xvda\", and Ubuntu \"/dev/sda1\"".into());
        }
        Ok(())
    }

    /// For a [`fingerprint`](crate::fingerprint).
    pub(super) fn digest(&self) -> impl Iterator<Item = (&'static str, String)> {
        let single = [
            ("root_volume_size", self.root_volume_size.map(|size| size.gib().to_string())),
            ("root_volume_type", self.root_volume_type.clone()),
            ("imdsv2", self.imdsv2.map(|it| it.to_string())),
            ("imds_hop_limit", self.imds_hop_limit.map(|it| it.to_string())),
        ];
        let types = self.types.iter().filter(|(_, own)| **own != TypeSettings::default());
        single
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .chain(types.map(|(name, own)| own.digest(name)))
    }
}
