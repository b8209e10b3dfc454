//! The image that a VM type would boot.

use fleetfit_core::VmType;
use serde_json::Value;

use super::Gce;
use crate::catalog::architecture;
use crate::exam::Image;
use crate::{ErrorKind, Result};

/// The projects that publish stock images, each with whether its images have cloud-init.
const STOCK: [(&str, bool); 7] = [
    ("ubuntu-os-cloud", true),
    ("ubuntu-os-pro-cloud", true),
    ("centos-cloud", false),
    ("debian-cloud", false),
    ("rhel-cloud", false),
    ("rocky-linux-cloud", false),
    ("windows-cloud", false),
];

impl Gce {
    /// Describes the image that a VM type would boot. `None` if an instance template chooses the image.
    pub(super) async fn image_of(&self, vm_type: &VmType) -> Result<Option<Image>> {
        let [Some(path), _] = self.settings.source_for(&vm_type.name) else { return Ok(None) };
        let image = self.client.get::<Value>(&path).await?.ok_or_else(|| {
            ErrorKind::Invalid.error(format!(
                "there is no image {path}; set image to one that `gcloud compute images list --uri` shows"
            ))
        })?;
        let stock = STOCK.into_iter().find(|(project, _)| path.split('/').nth(1) == Some(project));
        Ok(Some(Image {
            arch: architecture(image["architecture"].as_str().unwrap_or_default()),
            size: image["diskSizeGb"].as_str().and_then(|it| it.parse().ok()),
            disk: self
                .settings
                .boot_disk_size
                .map(|it| (it.gib(), "raise boot_disk_size, or leave it out")),
            has_cloud_init: stock.map(|(_, has)| has),
            name: path,
        }))
    }
}
