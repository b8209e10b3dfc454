//! Where on EC2 a pool's VMs go, and what they are launched with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::{Name, Quoted};
use serde::Deserialize;

use super::{Ec2Options, tags};
use crate::cloud::check_endpoint;
use crate::{AddressKind, Tuning, UserData};

/// EC2's limit, before base64.
pub(super) const USER_DATA_BYTES: usize = 16 * 1024;
/// AWS advises waiting up to five minutes for a new instance to show.
pub(super) const VISIBILITY_LAG: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ec2Settings {
    /// Required. One taken from the environment could change, and hide the pool's VMs.
    pub region: Name,
    /// Credentials of any other account are refused. `None` accepts the first account seen.
    pub account: Option<Name>,
    /// `None` is the region's own.
    pub endpoint: Option<String>,
    /// Where to ask whose the credentials are. `None` is `endpoint`, or else the region's own.
    pub sts_endpoint: Option<String>,
    pub image: Option<String>,
    /// An id or a name.
    pub launch_template: Option<String>,
    /// `None` is the template's default version.
    pub launch_template_version: Option<String>,
    /// In order of preference. If empty, the template or the default VPC decides.
    pub subnets: Vec<Name>,
    pub security_groups: Vec<Name>,
    /// A name or an ARN.
    pub instance_profile: Option<String>,
    pub key_name: Option<String>,
    pub user_data: Option<UserData>,
    pub user_data_file: Option<PathBuf>,
    pub tags: BTreeMap<String, String>,
    pub address: AddressKind,
}

impl Ec2Settings {
    /// The error starts with the key, and says what is wrong with it.
    pub fn validate(&self) -> Result<(), String> {
        self.validate_with(&Ec2Options::default())
    }

    /// The same, together with the options.
    pub fn validate_with(&self, options: &Ec2Options) -> Result<(), String> {
        self.validate_place()?;
        self.validate_machine()?;
        options.validate(self)?;
        validate_ids("subnets", &self.subnets, "subnet-")?;
        validate_ids("security_groups", &self.security_groups, "sg-")?;
        tags::validate(&self.tags).map_err(|problem| format!("tags {problem}"))
    }

    pub fn tuning(&self) -> Tuning {
        Tuning {
            // The token bucket of RunInstances, which is the tightest of the calls made.
            calls_per_second: 2.0,
            burst: 5,
            visibility_timeout: VISIBILITY_LAG,
            lost_after: Duration::from_secs(60),
            spot_price_interval: Duration::from_secs(3600),
            ..Tuning::default()
        }
    }

    /// Where the VMs live. Settings with another identity would not list them.
    pub fn identity(&self) -> Name {
        match &self.endpoint {
            Some(url) => format!("ec2 {} {}", self.region, url.trim_end_matches('/')).into(),
            None => format!("ec2 {}", self.region).into(),
        }
    }

    pub(super) fn ec2_url(&self) -> String {
        self.endpoint.clone().unwrap_or_else(|| self.regional_url("ec2"))
    }

    /// An overridden endpoint is usually a mock, whose users expect nothing to reach AWS.
    pub(super) fn sts_url(&self) -> String {
        let given = self.sts_endpoint.as_ref().or(self.endpoint.as_ref());
        given.cloned().unwrap_or_else(|| self.regional_url("sts"))
    }

    /// The region that has the price list of this one, and its URL.
    pub(super) fn pricing(&self) -> (Name, String) {
        let region = match self.region.split('-').collect::<Vec<_>>()[..] {
            ["cn", ..] => "cn-northwest-1".into(),
            // The other partitions' names have four parts.
            [_, _, _] => "us-east-1".into(),
            _ => self.region.clone(),
        };
        let own = Self { region: region.clone(), ..Self::default() }.regional_url("api.pricing");
        // An endpoint of AWS's own, such as a VPC's, serves only EC2.
        (region, self.endpoint.clone().filter(|url| !url.contains(".amazonaws.")).unwrap_or(own))
    }

    fn regional_url(&self, service: &str) -> String {
        let domains = [
            ("cn-", "amazonaws.com.cn"),
            ("eusc-", "amazonaws.eu"),
            ("us-iso-", "c2s.ic.gov"),
            ("us-isob-", "sc2s.sgov.gov"),
            ("eu-isoe-", "cloud.adc-e.uk"),
            ("us-isof-", "csp.hci.ic.gov"),
        ];
        let own = domains.into_iter().find(|(start, _)| self.region.starts_with(start));
        let domain = own.map_or("amazonaws.com", |(_, domain)| domain);
        format!("https://{service}.{}.{domain}/", self.region)
    }

    fn validate_place(&self) -> Result<(), String> {
        let region = &self.region;
        if region.is_empty() {
            return Err("region is required; give one such as \"us-east-1\"".into());
        }
        // It becomes part of a host name. The last digit tells a region from one of its zones.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_has_its_own_endpoints() {
        let of = |region: &str| Ec2Settings { region: region.into(), ..Ec2Settings::default() };
        assert_eq!(of("eu-west-1").ec2_url(), "https://ec2.eu-west-1.amazonaws.com/");
        assert_eq!(of("us-iso-east-1").ec2_url(), "https://ec2.us-iso-east-1.c2s.ic.gov/");
        assert_eq!(of("us-isob-east-1").sts_url(), "https://sts.us-isob-east-1.sc2s.sgov.gov/");
        assert_eq!(of("eu-west-1").pricing().1, "https://api.pricing.us-east-1.amazonaws.com/");
        assert_eq!(of("cn-north-1").sts_url(), "https://sts.cn-north-1.amazonaws.com.cn/");
    }
}
