//! A pool's settings. They are journaled, so that recovery needs no configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::policy::PolicySpec;
use crate::{
    Consolidation, JobId, JobSpec, Launch, Name, PortRange, Price, Quantity, Resources, Vm, VmType,
    limits,
};

/// A provider without zones counts as having one, whose name is empty.
const NO_ZONES: &[Name] = &[Name::new_static("")];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct PoolSpec {
    pub name: Name,
    /// Where the pool's VMs live, such as a cloud and region. This cannot change while the pool has VMs.
    pub provider: Name,
    pub policy: PolicySpec,
    pub vm_types: Vec<Arc<VmType>>,
    pub type_rule: TypeRule,
    /// The most instances at once. Everything that may be running counts towards this and `max_price`, including
    /// starting VMs, stopping VMs and strays.
    pub max_vms: Option<u64>,
    pub max_price: Option<Price>,
    /// How long an empty VM stays open.
    pub idle_timeout: Duration,
    /// An empty VM closes this long before the end of the time that is already paid for.
    pub close_margin: Duration,
    /// A VM drains at this age.
    pub max_vm_age: Option<Duration>,
    pub headroom: Option<Headroom>,
    /// Whether to drain the VMs that were launched with other settings, a few at a time.
    #[serde(default)]
    pub drain_outdated: bool,
    #[serde(default)]
    pub launching: Launching,
    /// The most jobs that each team may have in the pool's queue. Jobs with no team count as one team.
    #[serde(default = "default_max_queued")]
    pub max_queued: u64,
    #[serde(default)]
    pub consolidation: Consolidation,
    #[serde(default)]
    pub headroom_unit: HeadroomUnit,
    /// Whether to work out what other rules would have cost, even if the pool is not set to `auto`.
    #[serde(default)]
    pub compare_rules: bool,
}

fn default_max_queued() -> u64 {
    250_000
}

/// What the core must know of a pool's provider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Launching {
    /// The zones to launch in, in order of preference. Empty if the provider offers no choice.
    pub zones: Vec<Name>,
    /// The back-off after the first failure of a VM type in a zone.
    pub retry: Duration,
    /// The longest that a VM takes to become ready. Zero means that VMs start at once. A starting VM is then as good as
    /// a ready one, so no waiting job is reassigned to a ready VM.
    pub boot_time: Duration,
    /// A fingerprint of the settings that shape a VM, such as its image.
    pub settings: u64,
    /// The cloud account, if the settings name one.
    pub account: Option<Name>,
    /// The ports that jobs may be given.
    #[serde(default)]
    pub ports: PortRange,
    /// Whether the pool's VMs all share the network of the daemon's machine. No two jobs there may have the same port,
    /// even in different pools.
    #[serde(default)]
    pub shares_network: bool,
    /// Each VM is ended this long after its launch, whatever it is running. See [`PoolSpec::set_lifetime`].
    #[serde(default)]
    pub lifetime: Option<Duration>,
}

impl Default for Launching {
    fn default() -> Self {
        let (zones, boot_time, settings, account, ports, shares_network) = Default::default();
        let retry = Duration::from_secs(60);
        Self { zones, retry, boot_time, settings, account, ports, shares_network, lifetime: None }
    }
}

/// How to choose among the VM types that suit a job. Ties go to the first that is listed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum TypeRule {
    /// The type on which the pool's live jobs would cost least.
    #[default]
    ExpectedCost,
    /// The type with the lowest price.
    Cheapest,
    /// Follows whichever rule would have cost least so far. Jobs also avoid open VMs that are expensive for them.
    Auto,
}

/// What [`Headroom::jobs`] counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HeadroomUnit {
    #[default]
    Jobs,
    /// Empty VMs, each large enough for [`Headroom::resources`], which may be empty.
    Vms,
}

/// Room kept free on open VMs, so that jobs need not wait for a boot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Headroom {
    /// How many more jobs must fit, or how many empty VMs to keep; see [`HeadroomUnit`].
    pub jobs: u32,
    /// The size of each of those jobs.
    pub resources: Resources,
    /// The room is given up once the pool has had no job for this long. `None` keeps it for ever.
    pub idle_after: Option<Duration>,
}

impl Headroom {
    const MAX_JOBS: u32 = 10_000;

    /// A made-up job of the headroom's size, for choosing the VMs that provide the headroom.
    pub(crate) fn job(&self) -> JobSpec {
        JobSpec::new(JobId::new("headroom").expect("a valid id"), self.resources.clone())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} {problem}")]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct InvalidPool {
    /// The setting, as a configuration file names it within the pool.
    pub key: String,
    pub problem: String,
}

impl PoolSpec {
    /// A pool that uses First Fit, has no limits, and closes each VM as its last job leaves.
    pub fn new(name: &str, vm_types: impl IntoIterator<Item = VmType>) -> Self {
        Self {
            name: name.into(),
            provider: Name::default(),
            policy: PolicySpec::default(),
            vm_types: vm_types.into_iter().map(Arc::new).collect(),
            type_rule: TypeRule::default(),
            max_vms: None,
            max_price: None,
            idle_timeout: Duration::ZERO,
            close_margin: Duration::from_secs(30),
            max_vm_age: None,
            headroom: None,
            drain_outdated: false,
            launching: Launching::default(),
            max_queued: default_max_queued(),
            consolidation: Consolidation::default(),
            headroom_unit: HeadroomUnit::default(),
            compare_rules: false,
        }
    }

    /// Whether any of its types has a price.
    pub fn is_priced(&self) -> bool {
        self.vm_types.iter().any(|vm_type| vm_type.price > Price::default())
    }

    /// Whether the pool runs [`Shadows`](crate::Shadows), to work out what other rules would have cost.
    pub fn has_shadows(&self) -> bool {
        self.compares_types() || self.compares_policies()
    }

    pub(crate) fn compares_types(&self) -> bool {
        (self.compare_rules || self.type_rule == TypeRule::Auto)
            && self.vm_types.len() > 1
            && self.is_priced()
    }

    pub(crate) fn compares_policies(&self) -> bool {
        self.compare_rules || self.policy.is_auto()
    }

    /// The zones to launch in, in order of preference. There is at least one.
    pub(crate) fn zones(&self) -> &[Name] {
        if self.launching.zones.is_empty() { NO_ZONES } else { &self.launching.zones }
    }

    /// The zone in which a VM was last launched. `None` if it never was.
    pub(crate) fn zone_of(&self, vm: &Vm) -> Option<Name> {
        let zone = &vm.attempt.as_ref()?.zone;
        Some(if self.launching.zones.is_empty() { Name::default() } else { zone.clone() })
    }

    /// Whether the pool has a type of this name, and this zone.
    pub(crate) fn offers(&self, vm_type: &Name, zone: &Name) -> bool {
        self.zones().contains(zone) && self.vm_types.iter().any(|own| own.name == *vm_type)
    }

    /// The prices of its spot types, by name.
    pub(crate) fn spot_prices(&self) -> BTreeMap<Name, Price> {
        let spot = self.vm_types.iter().filter(|vm_type| vm_type.spot);
        spot.map(|vm_type| (vm_type.name.clone(), vm_type.price)).collect()
    }

    /// Whether `max_vms` or `max_price` is set.
    pub(crate) fn has_limit(&self) -> bool {
        self.max_vms.is_some() || self.max_price.is_some()
    }

    /// Whether the pool drains this VM for having been launched with other settings. A new price
    /// does not make a VM outdated.
    pub(crate) fn drains_as_outdated(&self, vm: &Vm) -> bool {
        let is_own = |new: &Arc<VmType>| {
            VmType { price: new.price, billing: new.billing, ..(*vm.vm_type).clone() } == **new
        };
        let Launching { zones, settings, .. } = &self.launching;
        let launched_otherwise = vm.attempt.as_ref().is_some_and(|attempt| {
            vm.settings != *settings || !(zones.is_empty() || zones.contains(&attempt.zone))
        });
        self.drain_outdated
            && vm.launch != Launch::Pending
            && (launched_otherwise || !self.vm_types.iter().any(is_own))
    }

    pub fn validate(&self) -> Result<(), InvalidPool> {
        if !limits::is_name(&self.name) || self.name.contains('/') || self.name.starts_with('.') {
            let rule =
                "must be 1 to 63 ASCII letters, digits, '.', '_' or '-', and not start with '.'";
            return Err(invalid("name", rule));
        }
        self.policy.build().map_err(|problem| invalid("policy", problem))?;
        for (key, value) in [("beta", self.policy.beta), ("mu", self.policy.mu)] {
            if value.is_some_and(|value| value < Quantity::ONE) {
                return Err(invalid(key, "must be at least 1"));
            }
        }
        if self.max_vm_age.is_some_and(|age| age < Duration::from_secs(1)) {
            return Err(invalid("max_vm_age", "must be at least 1s; leave it out for no limit"));
        }
        if self.longest_run().is_some_and(|left| left.is_zero()) {
            return Err(invalid(
                "max_vm_age",
                "must be well under max_vm_lifetime, so that jobs can end before their VM does",
            ));
        }
        // With no margin, an empty VM would always be reviewed just after its next billing period had begun.
        if self.close_margin < Duration::from_secs(1) {
            return Err(invalid("billing.close_margin", "must be at least 1s"));
        }
        let Consolidation { moves_per_100_jobs, timeout, interval } = self.consolidation;
        if !(0.0..=1000.0).contains(&moves_per_100_jobs) {
            return Err(invalid("consolidation.moves_per_100_jobs", "must be from 0 to 1000"));
        }
        for (key, span) in
            [("consolidation.timeout", timeout), ("consolidation.interval", interval)]
        {
            if !(Duration::from_millis(100)..=limits::DURATION).contains(&span) {
                return Err(invalid(key, "must be from 100ms to ten years"));
            }
        }
        self.validate_types()?;
        self.validate_headroom()
    }

    fn validate_types(&self) -> Result<(), InvalidPool> {
        if !(1..=limits::VM_TYPES).contains(&self.vm_types.len()) {
            return Err(invalid("vm_types", format!("must have 1 to {} types", limits::VM_TYPES)));
        }
        for (at, vm_type) in self.vm_types.iter().enumerate() {
            let key = |key| format!("vm_types[{at}].{key}");
            vm_type.validate().map_err(|(field, problem)| invalid(key(field), problem))?;
            if self.vm_types[..at].iter().any(|earlier| earlier.name == vm_type.name) {
                return Err(invalid(key("name"), format!("repeats \"{}\"", vm_type.name)));
            }
            if self.max_price.is_some() && vm_type.price == Price::default() {
                let problem = "is missing or zero, so max_price_per_hour would not limit this type";
                return Err(invalid(key("price_per_hour"), problem));
            }
        }
        Ok(())
    }

    fn validate_headroom(&self) -> Result<(), InvalidPool> {
        let Some(headroom) = &self.headroom else { return Ok(()) };
        let counts_jobs = self.headroom_unit == HeadroomUnit::Jobs;
        if headroom.jobs > Headroom::MAX_JOBS {
            return Err(invalid(
                if counts_jobs { "headroom.jobs" } else { "headroom.vms" },
                format!("must be at most {}", Headroom::MAX_JOBS),
            ));
        }
        let job = headroom.job();
        if counts_jobs && job.resources.is_empty()
            || !self.vm_types.iter().any(|vm_type| vm_type.suits(&job))
        {
            return Err(invalid(
                "headroom.resources",
                "must be a job that fits one of the VM types",
            ));
        }
        if self.policy.name.ends_with("next-fit") {
            let problem = "cannot be used with Next Fit, which fills only the newest VM";
            return Err(invalid("headroom", problem));
        }
        Ok(())
    }
}

fn invalid(key: impl Into<String>, problem: impl Into<String>) -> InvalidPool {
    InvalidPool { key: key.into(), problem: problem.into() }
}
