//! A pool's VM types as rows of one table, so that a job is held against them all without comparing names.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::index::covers;
use crate::{JobSpec, Name, Price, Resources, VmType};

/// Keeps a floor under its cost, whatever rounding does.
pub(super) const SLACK: f64 = 1.0 - 1e-9;

/// Thousandths of each resource, in the order of the table's columns.
pub(super) type Amounts = SmallVec<[u64; 4]>;

#[derive(Debug, Default)]
pub(super) struct Sheets {
    /// Every resource that any type has.
    columns: Vec<Name>,
    /// In the order of the settings.
    pub(super) all: Vec<Sheet>,
}

/// A VM type, with what is usable of it.
#[derive(Debug)]
pub(super) struct Sheet {
    pub(super) vm_type: Arc<VmType>,
    pub(super) usable: Amounts,
    /// Its price for a thousandth of each.
    unit_prices: SmallVec<[f64; 4]>,
}

impl Sheets {
    pub(super) fn new(vm_types: &[Arc<VmType>]) -> Self {
        let capacities = vm_types.iter().flat_map(|vm_type| vm_type.capacity.iter());
        let mut columns: Vec<_> = capacities.map(|(name, _)| name.clone()).collect();
        columns.sort();
        columns.dedup();
        let sheet = |vm_type: &Arc<VmType>| {
            let usable: Amounts = columns.iter().map(|it| vm_type.usable_of(it).millis()).collect();
            let each = usable.iter().map(|all| vm_type.price.as_f64() / (*all).max(1) as f64);
            Sheet { vm_type: vm_type.clone(), unit_prices: each.collect(), usable }
        };
        Self { all: vm_types.iter().map(sheet).collect(), columns }
    }

    /// `None` if it asks for something that no type has.
    pub(super) fn amounts(&self, demand: &Resources) -> Option<Amounts> {
        // Both are sorted by name, so one pass pairs them.
        let (mut amounts, mut demand) = (Amounts::new(), demand.iter().peekable());
        for name in &self.columns {
            amounts.push(demand.next_if(|(own, _)| *own == name).map_or(0, |it| it.1.millis()));
        }
        demand.next().is_none().then_some(amounts)
    }

    /// The types on which the job can run, each with the largest share that it takes of any resource.
    pub(super) fn suiting(&self, job: &JobSpec) -> impl Iterator<Item = (&Arc<VmType>, f64)> {
        let demand = self.amounts(&job.resources);
        self.all.iter().filter_map(move |sheet| {
            let demand = demand.as_ref().filter(|demand| sheet.holds(job, demand))?;
            Some((&sheet.vm_type, sheet.share(demand)))
        })
    }

    /// The demand's share of a VM costs no less than this an hour, on any type up to that price.
    pub(super) fn cost_floor(&self, demand: &Resources, most: Price) -> f64 {
        let demand = self.amounts(demand).unwrap_or_default();
        let cost = |sheet: &Sheet| {
            let costs = sheet.unit_prices.iter().zip(&demand).map(|(each, n)| each * *n as f64);
            costs.fold(0.0, f64::max)
        };
        let types = self.all.iter().filter(|sheet| sheet.vm_type.price <= most);
        types.map(cost).fold(f64::INFINITY, f64::min) * SLACK
    }

    /// Of a type that is configured.
    pub(super) fn of(&self, vm_type: &VmType) -> &Sheet {
        self.all.iter().find(|it| it.vm_type.name == vm_type.name).expect("it is configured")
    }
}

impl Sheet {
    /// As [`VmType::suits`], but quicker. `demand` is the job's.
    pub(super) fn holds(&self, job: &JobSpec, demand: &[u64]) -> bool {
        covers(&self.usable, demand)
            && self.vm_type.is_selected_by(job)
            && (self.vm_type.devices.is_empty() || self.vm_type.suits(job))
    }

    /// The largest share of any resource.
    pub(super) fn share(&self, amounts: &[u64]) -> f64 {
        self.share_of(amounts.iter().map(|amount| *amount as f64))
    }

    pub(super) fn share_of(&self, amounts: impl Iterator<Item = f64>) -> f64 {
        amounts.zip(&self.usable).map(|(need, all)| need / (*all).max(1) as f64).fold(0.0, f64::max)
    }
}
