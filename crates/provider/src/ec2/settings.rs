//! Where on EC2 a pool's VMs go, and what they are launched with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use fleetfit_core::Name;
use serde::Deserialize;

use crate::{AddressKind, Tuning, UserData};

/// EC2's limit on the size of user data, before base64 encoding.
pub(super) const USER_DATA_BYTES: usize = 16 * 1024;
/// AWS advises waiting up to five minutes for a new instance to show.
pub(super) const VISIBILITY_LAG: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Ec2Settings {
    /// The AWS region. It is required, because a region taken from the environment could change and hide
    /// the pool's VMs.
    pub region: Name,
    /// Credentials of any other account are refused. `None` accepts the first account seen.
    pub account: Option<Name>,
    /// The URL of the EC2 API. `None` means the region's standard endpoint.
    pub endpoint: Option<String>,
    /// The URL of STS, which is asked whose the credentials are. `None` means `endpoint` if that is set, and otherwise
    /// the region's standard endpoint.
    pub sts_endpoint: Option<String>,
    pub image: Option<String>,
    /// The launch template's id or name.
    pub launch_template: Option<String>,
    /// The version of the launch template. `None` means its default version.
    pub launch_template_version: Option<String>,
    /// The subnets to launch in, in order of preference. If empty, the template or the default VPC decides.
    pub subnets: Vec<Name>,
    pub security_groups: Vec<Name>,
    /// The name or ARN of the IAM instance profile.
    pub instance_profile: Option<String>,
    pub key_name: Option<String>,
    pub user_data: Option<UserData>,
    pub user_data_file: Option<PathBuf>,
    pub tags: BTreeMap<String, String>,
    pub address: AddressKind,
}

impl Ec2Settings {
    pub fn tuning(&self) -> Tuning {
        Tuning {
            // These match the rate limit of `RunInstances`, which is the tightest among the calls that we make.
            calls_per_second: 2.0,
            burst: 5,
            visibility_timeout: VISIBILITY_LAG,
            lost_after: Duration::from_secs(60),
            spot_price_interval: Duration::from_secs(3600),
            ..Tuning::default()
        }
    }

    /// Identifies where the VMs live: the region and the endpoint. Settings with another identity would not list them.
    pub fn identity(&self) -> Name {
        match &self.endpoint {
            Some(url) => format!("ec2 {} {}", self.region, url.trim_end_matches('/')).into(),
            None => format!("ec2 {}", self.region).into(),
        }
    }

    pub(super) fn ec2_url(&self) -> String {
        self.endpoint.clone().unwrap_or_else(|| self.regional_url("ec2"))
    }

    /// The URL of STS. It follows an overridden `endpoint`, which is usually a mock whose users expect
    /// nothing to reach AWS.
    pub(super) fn sts_url(&self) -> String {
        let given = self.sts_endpoint.as_ref().or(self.endpoint.as_ref());
        given.cloned().unwrap_or_else(|| self.regional_url("sts"))
    }

    /// The region that serves this region's price list, and the price list's URL.
    pub(super) fn pricing(&self) -> (Name, String) {
        let region = match self.is_commercial() {
            true => "us-east-1".into(),
            false if self.region.starts_with("cn-") => "cn-northwest-1".into(),
            false => self.region.clone(),
        };
        let own = Self { region: region.clone(), ..Self::default() }.regional_url("api.pricing");
        (region, self.unless_mocked(own))
    }

    /// Whether the region is in AWS's commercial partition. Regions in other partitions start with `cn-`, or have four
    /// parts to their names, as `us-gov-west-1` has.
    pub(super) fn is_commercial(&self) -> bool {
        self.region.matches('-').count() == 2 && !self.region.starts_with("cn-")
    }

    /// Returns another service's `url`, or `endpoint` if that is a mock. An `endpoint` on AWS's own domain, such as a
    /// VPC endpoint, serves only EC2.
    pub(super) fn unless_mocked(&self, url: String) -> String {
        self.endpoint.clone().filter(|url| !url.contains(".amazonaws.")).unwrap_or(url)
    }

    pub(super) fn regional_url(&self, service: &str) -> String {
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
