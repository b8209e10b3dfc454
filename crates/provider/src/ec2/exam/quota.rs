//! EC2's quotas, which count the vCPUs of a group of families.

use fleetfit_core::VmType;
use serde_json::json;

use super::super::Ec2;
use crate::exam::{Answer, Finding};

impl Ec2 {
    pub(super) async fn check_quota(&self, vm_type: &VmType, count: u64) -> Answer<()> {
        let listed =
            self.describe_type(vm_type).await.map_err(|it| Finding::cannot_tell(it.detail))?;
        let (name, needed) =
            (&listed.name, count * (listed.capacity.get(&"cpu".into()).millis() / 1000));
        let codes = codes(name)
            .ok_or_else(|| Finding::cannot_tell(format!("the quota for {name} is not known")))?;
        let code = codes[usize::from(vm_type.spot)];
        let request = json!({"ServiceCode": "ec2", "QuotaCode": code});
        let reply =
            self.client.ask(&self.settings.service_quotas(), "GetServiceQuota", &request).await?;
        match reply["Quota"]["Value"].as_f64() {
            Some(quota) if quota < needed as f64 => Err(Finding::failed(
                format!(
                    "the quota {code} is {quota} vCPUs, and {count} VM(s) of {name} need {needed}"
                ),
                "ask for more in the console, under Service Quotas, or lower max_vms",
            )),
            Some(_) => Ok(()),
            None => Err(Finding::cannot_tell(format!("AWS gives no value for the quota {code}"))),
        }
    }
}

/// The codes of the on-demand and the spot quota for an instance type. `None` if its family is not known.
fn codes(instance_type: &str) -> Option<[&'static str; 2]> {
    let family = instance_type.split(|c: char| !c.is_ascii_alphabetic()).next()?;
    Some(match family {
        "a" | "c" | "d" | "h" | "i" | "im" | "is" | "m" | "r" | "t" | "z" => {
            ["L-1216C47A", "L-34B43A08"]
        }
        "g" | "gr" | "vt" => ["L-DB2E81BA", "L-3819A6DF"],
        "p" => ["L-417A185B", "L-7212CCBC"],
        "x" => ["L-7295265B", "L-E3A00192"],
        "inf" => ["L-1945791B", "L-B5D1601B"],
        _ => return None,
    })
}
