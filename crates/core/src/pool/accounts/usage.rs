//! A pool's totals of VM time and money, as users read them.

use crate::Name;

/// What a pool has used so far.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    pub open_vms: u64,
    /// A lower bound on the number of VMs that could hold the live jobs.
    pub lower_bound_vms: u64,
    pub vms_opened: u64,
    pub peak_vms: u64,
    /// The total VM time, counted from each VM's opening to its closing.
    pub vm_seconds: f64,
    pub lower_bound_vm_seconds: f64,
    /// The money spent, counted from each VM's launch until it is seen to be gone. The cloud's rounding of billed time
    /// is added when the VM ends.
    pub spent: f64,
    pub price_per_hour: f64,
    /// A lower bound on the money spent: no packing of the same jobs could have spent less.
    pub lower_bound_spent: f64,
    /// The part of `spent` since the lower bound began to be counted. Only this part can be compared with the bound.
    pub(super) bounded_spent: f64,
    /// For each resource, the share of open capacity that is in use now.
    pub utilisation: Vec<(Name, f64)>,
    /// For each resource, the share of open capacity that has been in use, over all time.
    pub mean_utilisation: Vec<(Name, f64)>,
}

impl Usage {
    /// The VM time divided by its lower bound. `None` until some job has run.
    pub fn ratio(&self) -> Option<f64> {
        (self.lower_bound_vm_seconds > 0.0).then(|| self.vm_seconds / self.lower_bound_vm_seconds)
    }

    /// The money spent divided by its lower bound. `None` until some job has run on a type with a price.
    pub fn cost_ratio(&self) -> Option<f64> {
        (self.lower_bound_spent > 0.0).then(|| self.bounded_spent / self.lower_bound_spent)
    }
}
