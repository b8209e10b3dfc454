//! The `[pools.NAME]` tables.

use std::collections::BTreeMap;

use config::{Map, Value};
use fleetfit_core::{
    Billing, Headroom, HeadroomUnit, Name, PoolSpec, PortRange, Quantity, Resources, TypeRule,
    VmType,
};
use fleetfit_provider::TypeSettings;
use fleetfit_provider::local::LocalSettings;
use serde::Deserialize;

use crate::ssh::SshTable;
use crate::values::{Amounts, Count, Money, Span, Text};
use crate::{PoolConfig, Problem, ProviderConfig};

const DEFAULT_CAPACITY: &str = "cpu=8,memory=32Gi,gpu=1";

/// How much CPU and memory the tasks of a pool get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Sizing {
    /// Tasks get what they ask for.
    #[default]
    Requested,
    /// Tasks get what earlier tasks of their class needed, up to what they ask for.
    Measured,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PoolTable {
    policy: Option<Name>,
    beta: Option<Text<Quantity>>,
    mu: Option<Text<Quantity>>,
    class_label: Option<Name>,
    type_rule: TypeRule,
    compare_rules: bool,
    sizing: Sizing,
    max_vms: Option<Count<0>>,
    max_price_per_hour: Option<Money>,
    max_queued: Option<Count<0>>,
    ports: Option<Text<PortRange>>,
    idle_timeout: Span,
    max_vm_age: Option<Span>,
    max_vm_lifetime: Option<Span>,
    drain_outdated: bool,
    billing: BillingTable,
    headroom: Option<HeadroomTable>,
    consolidation: ConsolidationTable,
    ssh: Option<SshTable>,
    registry: Option<crate::RegistryConfig>,
    provider: Option<Map<String, Value>>,
    vm_types: Vec<TypeTable>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct BillingTable {
    minimum: Option<Span>,
    increment: Option<Span>,
    close_margin: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ConsolidationTable {
    moves_per_100_jobs: f64,
    timeout: Option<Span>,
    interval: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HeadroomTable {
    jobs: Option<Count<0>>,
    vms: Option<Count<0>>,
    resources: Option<Amounts>,
    idle_after: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TypeTable {
    name: Name,
    instance_type: Option<Name>,
    capacity: Amounts,
    reserved: Amounts,
    price_per_hour: Money,
    labels: BTreeMap<String, String>,
    devices: Vec<Name>,
    spot: bool,
    image: Option<String>,
    launch_template: Option<String>,
    launch_template_version: Option<String>,
    instance_template: Option<String>,
    gpu_type: Option<String>,
}

impl TypeTable {
    fn for_the_provider(&self) -> (Name, TypeSettings) {
        let mut own = TypeSettings::default();
        (own.image, own.gpu_type) = (self.image.clone(), self.gpu_type.clone());
        own.template = self.launch_template.clone().or(self.instance_template.clone());
        own.template_version = self.launch_template_version.clone();
        (self.name.clone(), own)
    }

    fn check(&self, provider: &ProviderConfig) -> Result<(), Problem> {
        let given = [
            ("spot", self.spot),
            ("image", self.image.is_some()),
            ("launch_template", self.launch_template.is_some()),
            ("launch_template_version", self.launch_template_version.is_some()),
            ("instance_template", self.instance_template.is_some()),
            ("gpu_type", self.gpu_type.is_some()),
        ];
        match given
            .into_iter()
            .find(|(key, is_given)| *is_given && !provider.type_keys().contains(key))
        {
            Some((key, _)) => Err(Problem::new(key, "means nothing to this pool's provider")),
            None if self.gpu_type.is_some()
                && self.capacity.0.get(&"gpu".into()) == Quantity::ZERO =>
            {
                Err(Problem::new("gpu_type", "needs the number of GPUs, as gpu in capacity"))
            }
            None => Ok(()),
        }
    }
}

impl HeadroomTable {
    fn resolve(self) -> Result<(Headroom, HeadroomUnit), Problem> {
        let problem = |text| Err(Problem::new("headroom", text));
        let (count, unit) = match (self.jobs, self.vms) {
            (Some(_), Some(_)) => return problem("has both jobs and vms; give one of them"),
            (None, None) => return problem("needs the key jobs, or vms for a number of empty VMs"),
            (Some(_), None) if self.resources.is_none() => {
                return problem("needs the key resources");
            }
            (Some(jobs), None) => (jobs, HeadroomUnit::Jobs),
            (None, Some(vms)) => (vms, HeadroomUnit::Vms),
        };
        let (resources, idle_after) =
            (self.resources.unwrap_or_default().0, self.idle_after.map(|span| span.0));
        Ok((Headroom { jobs: count.0, resources, idle_after }, unit))
    }
}

impl PoolTable {
    /// Sets the capacity of the pool's only VM type, creating the type if there is none. Returns false if
    /// the pool has several VM types.
    pub(crate) fn set_capacity(&mut self, capacity: &Resources) -> bool {
        if self.vm_types.is_empty() {
            self.vm_types.push(TypeTable { name: "default".into(), ..TypeTable::default() });
        }
        self.vm_types[0].capacity = Amounts(capacity.clone());
        self.vm_types.len() == 1
    }

    pub(crate) fn resolve(mut self, name: &str) -> Result<PoolConfig, Problem> {
        let types = self.vm_types.iter().map(TypeTable::for_the_provider).collect();
        let (provider, options, tuning) =
            ProviderConfig::parse(self.provider.take(), types).map_err(|p| p.within("provider"))?;
        for (at, table) in self.vm_types.iter().enumerate() {
            table.check(&provider).map_err(|p| p.within(&format!("vm_types[{at}]")))?;
        }
        if self.vm_types.is_empty() && provider.is_mock() {
            self.set_capacity(&DEFAULT_CAPACITY.parse().expect("a valid capacity"));
        } else if self.vm_types.is_empty() && provider.is_local() {
            self.set_capacity(&LocalSettings::machine());
        }
        let billing = match [self.billing.minimum, self.billing.increment] {
            [None, None] => provider.billing(),
            [minimum, increment] => Billing {
                minimum: minimum.unwrap_or_default().0,
                increment: increment.unwrap_or_default().0,
            },
        };
        let vm_types = self.vm_types.into_iter().map(|table| VmType {
            name: table.name,
            capacity: table.capacity.0,
            reserved: table.reserved.0,
            price: table.price_per_hour.0,
            billing,
            labels: table.labels.into_iter().collect(),
            devices: table.devices,
            spot: table.spot,
            instance_type: table.instance_type,
        });

        let mut spec = PoolSpec::new(name, vm_types);
        spec.provider = provider.identity();
        spec.policy.name = self.policy.unwrap_or(spec.policy.name);
        spec.policy.class_label = self.class_label.unwrap_or(spec.policy.class_label);
        spec.policy.beta = self.beta.map(|beta| beta.0);
        spec.policy.mu = self.mu.map(|mu| mu.0);
        spec.type_rule = self.type_rule;
        spec.compare_rules = self.compare_rules;
        spec.max_vms = self.max_vms.map(|count| count.0.into());
        spec.max_price = self.max_price_per_hour.map(|price| price.0);
        spec.max_queued = self.max_queued.map_or(spec.max_queued, |count| count.0.into());
        spec.idle_timeout = self.idle_timeout.0;
        spec.close_margin = self.billing.close_margin.map_or(spec.close_margin, |span| span.0);
        spec.max_vm_age = self.max_vm_age.map(|age| age.0);
        if let Some(Span(lifetime)) = self.max_vm_lifetime {
            provider.check_lifetime(lifetime, &options, self.ssh.is_some())?;
            spec.set_lifetime(lifetime);
        }
        spec.drain_outdated = self.drain_outdated;
        let (given, moves) = (self.consolidation, &mut spec.consolidation);
        moves.moves_per_100_jobs = given.moves_per_100_jobs;
        moves.timeout = given.timeout.map_or(moves.timeout, |span| span.0);
        moves.interval = given.interval.map_or(moves.interval, |span| span.0);
        spec.launching.ports = self.ports.map(|range| range.0).unwrap_or_default();
        spec.launching.account = provider.account();
        if let Some(table) = self.headroom {
            let (headroom, unit) = table.resolve()?;
            (spec.headroom, spec.headroom_unit) = (Some(headroom), unit);
        }
        spec.validate().map_err(|invalid| Problem(invalid.key, invalid.problem))?;
        let ssh =
            self.ssh.map(|ssh| ssh.resolve(&provider)).transpose().map_err(|p| p.within("ssh"))?;
        self.registry
            .iter()
            .try_for_each(|it| it.validate())
            .map_err(|it| it.within("registry"))?;
        let (registry, sizing) = (self.registry, self.sizing);
        Ok(PoolConfig { spec, provider, options, tuning, ssh, registry, sizing })
    }
}
