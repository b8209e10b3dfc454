//! The AMI that a VM type would boot.

use fleetfit_core::VmType;
use roxmltree::Node;
use serde_json::json;

use super::super::reply::{child, text};
use super::super::{Ec2, Query};
use super::list;
use crate::catalog::architecture;
use crate::exam::{Answer, Finding, Image};

/// The name prefixes of stock images, each with whether those images have cloud-init.
const STOCK: [(&str, bool); 10] = [
    ("al2023-ami-", true),
    ("amzn2-ami-", true),
    ("ubuntu/images/", true),
    ("ubuntu-minimal/images/", true),
    ("debian-", true),
    ("rhel-", true),
    ("bottlerocket-", false),
    ("fedora-coreos-", false),
    ("flatcar-", false),
    ("windows_server-", false),
];

impl Ec2 {
    pub(super) async fn describe_image(&self, vm_type: &VmType) -> Answer<Image> {
        let given = self.options.source_for(&self.settings, &vm_type.name).image;
        let given =
            given.ok_or_else(|| Finding::cannot_tell("the launch template chooses the image"))?;
        let lacking = || {
            let detail = format!("there is no image {given} in {}", self.settings.region);
            Finding::failed(detail, "set image to an AMI of that region")
        };
        let mut query = Query::new("DescribeImages");
        query.set("ImageId.1", self.resolve(&given).await?.ok_or_else(lacking)?);
        let found = match self.each(query, "imagesSet", |item| Some(read(item))).await {
            Err(failure) if failure.code.starts_with("InvalidAMIID") => Vec::new(),
            found => found?,
        };
        let (image, root) = found.into_iter().next().ok_or_else(lacking)?;
        match self.options.root_device.as_ref().filter(|_| self.options.shapes_the_root()) {
            Some(own) if *own != root && !root.is_empty() => Err(Finding::failed(
                format!(
                    "root_device is {own}, but the root of {} is {root}, so each VM would get a second volume",
                    image.name
                ),
                format!("set root_device = \"{root}\""),
            )),
            _ => {
                let disk =
                    self.options.root_volume_size.map(|it| (it.gib(), "raise root_volume_size"));
                Ok(Image { disk, ..image })
            }
        }
    }

    /// Resolves an `image` setting to an AMI id. `None` if it names an SSM parameter that does not exist.
    pub(super) async fn resolve(&self, image: &str) -> crate::Result<Option<String>> {
        let Some(name) = image.strip_prefix("resolve:ssm:") else { return Ok(Some(image.into())) };
        let (store, request) = (self.settings.parameter_store(), json!({"Names": [name]}));
        let reply = self.client.ask(&store, "GetParameters", &request).await?;
        Ok(reply["Parameters"][0]["Value"].as_str().map(Into::into))
    }
}

/// Reads an image, and the name of its root device, from one item of a `DescribeImages` reply.
fn read(item: Node) -> (Image, String) {
    let (name, root) = (text(item, "name"), text(item, "rootDeviceName"));
    let mapping = list(item, "blockDeviceMapping").find(|it| text(*it, "deviceName") == root);
    let stock = STOCK.into_iter().find(|(start, _)| name.to_lowercase().starts_with(start));
    let image = Image {
        name: if name.is_empty() { text(item, "imageId") } else { name }.into(),
        arch: architecture(text(item, "architecture")),
        size: mapping.and_then(|it| text(child(it, "ebs").ok()?, "volumeSize").parse().ok()),
        disk: None,
        has_cloud_init: stock.map(|(_, has)| has),
    };
    (image, root.into())
}
