//! RunInstances: its parameters, the real call, and the dry run.

use std::collections::BTreeSet;
use std::time::Duration;

use fleetfit_core::{Name, Quoted, VmType};

use super::tags::Owner;
use super::validate::is_id;
use super::{CpuCredits, Ec2, Ec2Settings, Query, reply};
use crate::cloud::instance_type;
use crate::{AddressKind, ErrorKind, Instance, LaunchRequest, Result, Scope, fingerprint};

/// The VM id used in dry runs. No fleet generates this id, so it cannot be confused with a real VM's.
const DRY_RUN_VM_ID: &str = "dry-run";
/// How often a throttled dry run is retried. Nothing paces `check`, and a few types in a few subnets
/// already exceed EC2's burst limit.
const DRY_RUN_RETRIES: u32 = 5;
const DRY_RUN_PAUSE: Duration = Duration::from_millis(500);

impl Ec2 {
    pub(super) async fn run_instance(&self, request: &LaunchRequest) -> Result<Instance> {
        let owner = Owner::new(&request.scope, &request.vm_id.to_string());
        let mut query = self.launch_query(&owner, &request.vm_type, &request.zone).await?;
        query.set("ClientToken", &request.token);
        query.set_some("UserData", self.user_data_for(request));
        let shown = reply::launched(&self.client.call(&query).await?)?;
        // The reply need not show the tags yet, but any that it shows must be this VM's.
        if shown.owner != owner && shown.owner != Owner::default() {
            let problem = format!("EC2 answered a launch with {}, which is another VM", shown.id);
            return Err(ErrorKind::Unknown.error(problem));
        }
        let instance =
            Instance { vm_id: owner.vm_id.clone(), ..shown.instance(self.settings.address) };
        self.newborns.add(shown.id, owner);
        Ok(instance)
    }

    /// Dry-runs a launch in every subnet. A lack of capacity is an error only if all subnets report it, because a type
    /// need not be offered in every zone.
    pub(super) async fn rehearse(&self, scope: &Scope, vm_type: &VmType) -> Result<()> {
        let mut subnets = self.settings.subnets.clone();
        subnets.resize(subnets.len().max(1), Name::default());
        let mut without_capacity = 0;
        for subnet in &subnets {
            let Err(error) = self.dry_run(scope, vm_type, subnet).await else { continue };
            without_capacity += 1;
            if error.kind != ErrorKind::NoCapacity || without_capacity == subnets.len() {
                let place = if subnet.is_empty() { &self.settings.region } else { subnet };
                let name = Quoted(&vm_type.name);
                return Err(error.kind.error(format!("VM type {name} in {place}: {error}")));
            }
        }
        Ok(())
    }

    pub(super) async fn dry_run(
        &self,
        scope: &Scope,
        vm_type: &VmType,
        subnet: &str,
    ) -> Result<()> {
        let mut query =
            self.launch_query(&Owner::new(scope, DRY_RUN_VM_ID), vm_type, subnet).await?;
        query.set("DryRun", true);
        query.set_some("UserData", self.user_data.as_ref());
        let mut retries = 0;
        let body = loop {
            match self.client.call(&query).await {
                Ok(body) => break body,
                Err(failure) if failure.code == "DryRunOperation" => return Ok(()),
                Err(failure) if failure.is_throttling() && retries < DRY_RUN_RETRIES => {
                    retries += 1;
                    tokio::time::sleep(DRY_RUN_PAUSE * retries).await;
                }
                Err(failure) => return Err(failure.into()),
            }
        };
        // Some imitations of EC2 ignore DryRun.
        let id = reply::launched(&body)?.id;
        let fate = match self.terminate_instance(&id).await {
            Ok(()) => "it has been terminated",
            Err(_) => "terminate it yourself",
        };
        Err(ErrorKind::Unknown.error(format!("the endpoint ignored DryRun and ran {id}; {fate}")))
    }

    /// A fingerprint of the settings that shape an instance. Subnets and tags are left out.
    pub(super) fn launch_fingerprint(&self) -> u64 {
        let settings = &self.settings;
        let single = [
            ("image", settings.image.as_deref()),
            ("launch_template", settings.launch_template.as_deref()),
            ("launch_template_version", settings.launch_template_version.as_deref()),
            ("instance_profile", settings.instance_profile.as_deref()),
            ("key_name", settings.key_name.as_deref()),
            ("user_data", self.user_data.as_deref()),
            ("address", (settings.address == AddressKind::Public).then_some("public")),
        ];
        // Sort the groups, because their order means nothing to EC2.
        let groups: BTreeSet<_> = settings.security_groups.iter().map(Name::as_str).collect();
        let set = single.into_iter().filter_map(|(key, value)| Some((key, value?)));
        let set = set.chain(groups.into_iter().map(|group| ("security_groups", group)));
        fingerprint(set.map(|(key, value)| (key, value.to_owned())).chain(self.options.digest()))
    }

    /// Builds the parameters of `RunInstances`. The same arguments always give the same parameters, which EC2 requires
    /// when a token is repeated.
    async fn launch_query(&self, owner: &Owner, vm_type: &VmType, subnet: &str) -> Result<Query> {
        let (settings, options) = (&self.settings, &self.options);
        let source = options.source_for(settings, &vm_type.name);
        let mut query = Query::new("RunInstances");
        query.set("MinCount", 1);
        query.set("MaxCount", 1);
        query.set("InstanceType", instance_type(vm_type));
        // These override the template's settings. A VM that only halts, or is protected, would go on costing money.
        query.set("InstanceInitiatedShutdownBehavior", "terminate");
        query.set("DisableApiTermination", false);
        query.set_some("ImageId", source.image.as_ref());
        query.set_some("KeyName", settings.key_name.as_ref());
        if let Some(template) = &source.template {
            let by = if is_id(template, "lt-") { "Id" } else { "Name" };
            query.set(format!("LaunchTemplate.LaunchTemplate{by}"), template);
            query.set_some("LaunchTemplate.Version", source.template_version.as_ref());
        }
        if options.shapes_the_root() {
            let root = "BlockDeviceMapping.1";
            query.set(
                format!("{root}.DeviceName"),
                self.root_device(source.image.unwrap_or_default()).await?,
            );
            query.set(format!("{root}.Ebs.DeleteOnTermination"), true);
            query.set_some(
                format!("{root}.Ebs.VolumeSize"),
                options.root_volume_size.map(|size| size.gib()),
            );
            query.set_some(format!("{root}.Ebs.VolumeType"), options.root_volume_type.as_ref());
        }
        query.set_some(
            "MetadataOptions.HttpTokens",
            options.imdsv2.map(|only| if only { "required" } else { "optional" }),
        );
        query.set_some("MetadataOptions.HttpPutResponseHopLimit", options.imds_hop_limit);
        if let Some(profile) = &settings.instance_profile {
            let by = if profile.starts_with("arn:") { "Arn" } else { "Name" };
            query.set(format!("IamInstanceProfile.{by}"), profile);
        }
        let usual = source.template.is_none().then_some(CpuCredits::Standard);
        let credits =
            options.cpu_credits.or(usual).filter(|_| is_burstable(instance_type(vm_type)));
        query.set_some("CreditSpecification.CpuCredits", credits.map(CpuCredits::word));
        if vm_type.spot {
            // A persistent request would launch a replacement for a VM that was terminated.
            query.set("InstanceMarketOptions.MarketType", "spot");
            let spot = "InstanceMarketOptions.SpotOptions";
            query.set(format!("{spot}.SpotInstanceType"), "one-time");
            query.set(format!("{spot}.InstanceInterruptionBehavior"), "terminate");
        }
        let is_public = settings.address == AddressKind::Public || options.public_ipv4;
        set_network(&mut query, settings, is_public && source.template.is_none(), subnet);
        let tags = owner.tags(&settings.tags);
        for (n, resource) in (1..).zip(["instance", "volume"]) {
            query.set(format!("TagSpecification.{n}.ResourceType"), resource);
            for (m, (key, value)) in (1..).zip(&tags) {
                query.set(format!("TagSpecification.{n}.Tag.{m}.Key"), key);
                query.set(format!("TagSpecification.{n}.Tag.{m}.Value"), value);
            }
        }
        Ok(query)
    }

    /// The name of the image's root device. A block device mapping with any other name would add a second volume.
    async fn root_device(&self, image: String) -> Result<String> {
        if let Some(device) =
            self.options.root_device.clone().or(self.root_devices.lock().get(&image).cloned())
        {
            return Ok(device);
        }
        let mut query = Query::new("DescribeImages");
        query.set("ImageId.1", &image);
        let lacking = || {
            ErrorKind::Invalid.error(format!(
                "there is no image {image} in {}; set image to an AMI of that region",
                self.settings.region
            ))
        };
        let device = reply::root_device(&self.client.call(&query).await?)?.ok_or_else(lacking)?;
        self.root_devices.lock().insert(image, device.clone());
        Ok(device)
    }
}

/// Whether the type has CPU credits, as the whole T family has except T1.
fn is_burstable(instance_type: &str) -> bool {
    matches!(instance_type.as_bytes(), [b't', b'2'..=b'9', ..])
}

/// Sets the subnet and security groups, on a network interface if a public address is wanted.
///
/// A public address can be requested only on an interface, and EC2 refuses an interface together with an instance-level
/// subnet or groups. A launch template may set those, so with a template the caller passes false for `asks_for_public`
/// and lets the template decide.
fn set_network(query: &mut Query, settings: &Ec2Settings, asks_for_public: bool, subnet: &str) {
    let subnet = Some(subnet).filter(|subnet| !subnet.is_empty());
    let mut prefix = "";
    if asks_for_public && subnet.is_some() {
        prefix = "NetworkInterface.1.";
        query.set("NetworkInterface.1.DeviceIndex", 0);
        query.set("NetworkInterface.1.AssociatePublicIpAddress", true);
        query.set("NetworkInterface.1.DeleteOnTermination", true);
    }
    query.set_some(format!("{prefix}SubnetId"), subnet);
    query.set_each(&format!("{prefix}SecurityGroupId"), &settings.security_groups);
}
