//! Builds an instance's metadata from its template's metadata, the `metadata` setting and the user data.

use std::collections::BTreeMap;

use aws_smithy_types::base64;
use fleetfit_core::VmType;
use serde_json::{Value, json};

use super::Gce;
use crate::cloud::list;
use crate::{ErrorKind, LaunchRequest, Result};

const USER_DATA: &str = "user-data";
/// The metadata key whose value `base64` tells cloud-init to decode the user data.
const ENCODING: &str = "user-data-encoding";
const OS_LOGIN: &str = "enable-oslogin";

impl Gce {
    /// The metadata items for a launch, or `None` if the template's metadata needs no change. `template` is the
    /// template's properties.
    pub(super) fn metadata(
        &self,
        request: &LaunchRequest,
        template: Option<&Value>,
    ) -> Option<Vec<Value>> {
        let mut all = template.map(|it| pairs(&it["metadata"])).unwrap_or_default();
        let theirs = all.get(USER_DATA).and_then(|text| {
            match all.get(ENCODING).is_some_and(|it| it == "base64") {
                true => base64::decode(String::from_iter(text.split_whitespace())).ok(),
                false => Some(text.clone().into_bytes()),
            }
        });
        match self.boot.user_data_over(request, theirs.as_deref()) {
            Some(user_data) => {
                all.remove(ENCODING);
                all.insert(USER_DATA.into(), user_data);
            }
            None if self.settings.metadata.is_empty() => return None,
            None => {}
        }
        all.extend(self.settings.metadata.clone());
        Some(all.iter().map(|(key, value)| json!({"key": key, "value": value})).collect())
    }

    /// Fails if OS Login would be on for a VM of this type, because the VM would then refuse the fleet's
    /// SSH certificates.
    pub(super) async fn check_os_login(&self, vm_type: &VmType) -> Result<()> {
        let project =
            self.client.get::<Value>(&format!("projects/{}", self.settings.project)).await?;
        let template = self.template_of(vm_type).await?;
        let places = [
            ("the settings", self.settings.metadata.clone()),
            ("the template", template.map(|it| pairs(&it["metadata"])).unwrap_or_default()),
            ("the project", pairs(&project.unwrap_or_default()["commonInstanceMetadata"])),
        ];
        match places
            .iter()
            .find_map(|(place, all)| Some((place, all.get(OS_LOGIN)?.to_lowercase())))
        {
            Some((place, value)) if ["true", "t", "1", "y", "yes"].contains(&value.trim()) => {
                Err(ErrorKind::Invalid.error(format!(
                    "OS Login is on in the metadata of {place}, so fleetfit could not log in; \
                     set metadata = {{ {OS_LOGIN} = \"FALSE\" }} in the provider's settings"
                )))
            }
            _ => Ok(()),
        }
    }
}

fn pairs(metadata: &Value) -> BTreeMap<String, String> {
    let pair = |item: &Value| {
        Some((item["key"].as_str()?.into(), item["value"].as_str().unwrap_or_default().into()))
    };
    list(&metadata["items"]).filter_map(pair).collect()
}
