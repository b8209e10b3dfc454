//! The kinds of VM that a pool can open.

use serde::{Deserialize, Serialize};

use crate::{Billing, JobSpec, Labels, Name, Price, Quantity, Resources, limits};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct VmType {
    pub name: Name,
    pub capacity: Resources,
    /// The resources that are kept back for the system, and never given to jobs.
    pub reserved: Resources,
    pub price: Price,
    pub billing: Billing,
    pub labels: Labels,
    /// The resources, such as GPUs, of which each unit is a separate device. A fractional demand must fit within one
    /// device.
    pub devices: Vec<Name>,
    pub spot: bool,
    /// The provider's name for the machine, where it differs from `name`.
    pub instance_type: Option<Name>,
}

impl VmType {
    /// A type with a price of zero, and no optional field set.
    pub fn new(name: &str, capacity: Resources) -> Self {
        Self { name: name.into(), capacity, ..Self::default() }
    }

    /// The resources that jobs can use: the capacity less what is reserved.
    pub fn usable(&self) -> Resources {
        self.capacity.saturating_sub(&self.reserved)
    }

    pub(crate) fn usable_of(&self, resource: &Name) -> Quantity {
        let (all, reserved) = (self.capacity.get(resource), self.reserved.get(resource));
        Quantity::from_millis(all.millis().saturating_sub(reserved.millis()))
    }

    pub(crate) fn is_same_except_price(&self, other: &Self) -> bool {
        let Self {
            name,
            capacity,
            reserved,
            price: _,
            billing,
            labels,
            devices,
            spot,
            instance_type,
        } = self;
        (name, capacity, reserved, billing)
            == (&other.name, &other.capacity, &other.reserved, &other.billing)
            && (labels, devices, spot, instance_type)
                == (&other.labels, &other.devices, &other.spot, &other.instance_type)
    }

    /// A label that selectors can match on every type. Its value is `true` for a spot type, and otherwise `false`.
    pub const SPOT_LABEL: &str = "fleetfit/spot";

    pub(crate) fn is_selected_by(&self, job: &JobSpec) -> bool {
        let has = |(key, value): &(Name, Name)| match self.labels.get(key) {
            None if key == Self::SPOT_LABEL => value.parse() == Ok(self.spot),
            own => own == Some(value),
        };
        job.selector().is_none_or(|selector| selector.iter().all(has))
    }

    /// Whether an empty VM of this type has room for `amount` of a resource.
    pub(crate) fn holds(&self, resource: &Name, amount: Quantity) -> bool {
        let splits_a_device = amount > Quantity::ONE && !amount.is_whole();
        amount <= self.usable_of(resource) && !(splits_a_device && self.devices.contains(resource))
    }

    /// Whether the job can run on an empty VM of this type.
    pub fn suits(&self, job: &JobSpec) -> bool {
        self.is_selected_by(job) && job.resources.iter().all(|(name, need)| self.holds(name, need))
    }

    /// Checks the type's settings. The error has the offending key, and the rest of a sentence about that key.
    pub(crate) fn validate(&self) -> Result<(), (&'static str, String)> {
        if !limits::is_name(&self.name) {
            return Err(("name", limits::NAME_RULE.into()));
        }
        if self.capacity.is_empty() {
            return Err(("capacity", "is empty or all zero; give some, such as cpu = 8".into()));
        }
        for (name, reserved) in self.reserved.iter() {
            let all = self.capacity.get(name);
            if reserved >= all {
                let cause = format!("has {name}={reserved}, which leaves nothing of {name}={all}");
                return Err(("reserved", cause));
            }
        }
        for name in &self.devices {
            let count = self.usable_of(name);
            if !count.is_whole() || !(1..=limits::DEVICES).contains(&(count.millis() / 1000)) {
                let (name, most) = (crate::Quoted(name), limits::DEVICES);
                let rule = format!("must be a whole number from 1 to {most}, not {count}");
                return Err(("devices", format!("names {name}, whose usable capacity {rule}")));
            }
        }
        if self.billing.minimum.max(self.billing.increment) > limits::DURATION {
            return Err(("billing", "has a duration of more than ten years".into()));
        }
        self.labels.validate().map_err(|cause| ("labels", cause))
    }
}
