//! The AWS services, other than EC2 and STS, that the provider occasionally calls.

use super::Ec2Settings;
use super::transport::Service;

/// The region of the services that have a single endpoint for all regions.
const HOME: &str = "us-east-1";

impl Ec2Settings {
    pub(super) fn price_list(&self) -> Service {
        let (region, url) = self.pricing();
        Service::new("pricing", "AWSPriceListService", region, url)
    }

    pub(super) fn parameter_store(&self) -> Service {
        let url = self.unless_mocked(self.regional_url("ssm"));
        Service::new("ssm", "AmazonSSM", self.region.clone(), url)
    }

    pub(super) fn service_quotas(&self) -> Service {
        let url = self.unless_mocked(self.regional_url("servicequotas"));
        Service::new("servicequotas", "ServiceQuotasV20190624", self.region.clone(), url)
    }

    /// The Free Tier service. Like `iam`, this returns `None` outside AWS's commercial partition.
    pub(super) fn free_tier(&self) -> Option<Service> {
        let url = self.unless_mocked(format!("https://freetier.{HOME}.api.aws/"));
        self.is_commercial()
            .then(|| Service::new("freetier", "AWSFreeTierService", HOME.into(), url))
    }

    pub(super) fn iam(&self) -> Option<Service> {
        let url = self.unless_mocked("https://iam.amazonaws.com/".into());
        self.is_commercial().then(|| Service::new("iam", "2010-05-08", HOME.into(), url))
    }
}
