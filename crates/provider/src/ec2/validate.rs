//! Checks a pool's EC2 settings before any call is made with them.

use fleetfit_core::{Name, Quoted};

use super::settings::USER_DATA_BYTES;
use super::{Ec2Options, Ec2Settings, tags};
use crate::cloud::check_endpoint;
use crate::{TypeSettings, UserData};

impl Ec2Settings {
    /// Checks the settings. The error starts with the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        self.validate_with(&Ec2Options::default())
    }

    /// Like [`Ec2Settings::validate`], but checks the options too.
    pub fn validate_with(&self, options: &Ec2Options) -> Result<(), String> {
        self.validate_place()?;
        self.validate_machine()?;
        options.validate(self)?;
        validate_ids("subnets", &self.subnets, "subnet-")?;
        validate_ids("security_groups", &self.security_groups, "sg-")?;
        tags::validate(&self.tags).map_err(|problem| format!("tags {problem}"))
    }

    fn validate_place(&self) -> Result<(), String> {
        let region = &self.region;
        if region.is_empty() {
            return Err("region is required; give one such as \"us-east-1\"".into());
        }
        // The region becomes part of a host name. A region's name ends in a digit, and a zone's in a letter.
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        if !region.chars().all(plain) || !region.ends_with(|c: char| c.is_ascii_digit()) {
            return Err(format!("region is {}; give one such as \"us-east-1\"", Quoted(region)));
        }
        if let Some(account) = &self.account
            && (account.len() != 12 || !account.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(format!("account is {}; it must be 12 digits, in quotes", Quoted(account)));
        }
        check_endpoint("endpoint", self.endpoint.as_deref())?;
        check_endpoint("sts_endpoint", self.sts_endpoint.as_deref())
    }

    fn validate_machine(&self) -> Result<(), String> {
        for (key, value) in
            [("instance_profile", &self.instance_profile), ("key_name", &self.key_name)]
        {
            if value.as_deref().is_some_and(|value| value.trim().is_empty()) {
                return Err(format!("{key} is empty; give it a value or leave it out"));
            }
        }
        match &self.user_data {
            Some(_) if self.user_data_file.is_some() => {
                Err("user_data and user_data_file are both set; keep one".into())
            }
            Some(UserData(text)) if text.len() > USER_DATA_BYTES => {
                Err(format!("user_data has {} bytes; EC2 allows {USER_DATA_BYTES}", text.len()))
            }
            _ => Ok(()),
        }
    }
}

impl Ec2Options {
    fn validate(&self, settings: &Ec2Settings) -> Result<(), String> {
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
}

fn validate_ids(key: &str, ids: &[Name], prefix: &str) -> Result<(), String> {
    for (index, id) in ids.iter().enumerate() {
        if !is_id(id, prefix) {
            return Err(format!("{key} has {}; give an id that starts with {prefix}", Quoted(id)));
        }
        if ids[..index].contains(id) {
            return Err(format!("{key} has {} twice", Quoted(id)));
        }
    }
    Ok(())
}

pub(super) fn is_id(text: &str, prefix: &str) -> bool {
    let is_hex = |rest: &str| !rest.is_empty() && rest.bytes().all(|b| b.is_ascii_hexdigit());
    text.strip_prefix(prefix).is_some_and(is_hex)
}
