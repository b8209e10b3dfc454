//! A pool's configured VM types as rows of one table, so that a job is compared with them all quickly.

use std::sync::Arc;

use smallvec::SmallVec;

use super::market::{Market, Prices};
use crate::inconsistent::{Checked, ensure};
use crate::index::covers;
use crate::pool::vms::Shape;
use crate::{CostBound, JobSpec, Name, PoolSpec, Price, Resources, VmType};

/// A lower bound on a cost is multiplied by this, so that rounding cannot lift it above that cost.
pub(super) const SLACK: f64 = 1.0 - 1e-9;

/// Thousandths of each resource, in the order of the table's columns.
pub(super) type Amounts = SmallVec<[u64; 4]>;

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    /// Every resource that any type has, by name.
    columns: Vec<Name>,
    /// One row for each type, in the order of the settings.
    rows: Vec<Row>,
    /// The lower bound on costs. Unlike `rows`, it also covers types that are running but no longer configured.
    cost_bound: CostBound,
    market: Market,
}

/// One configured VM type.
#[derive(Debug)]
pub(super) struct Row {
    pub(super) shape: Arc<Shape>,
    pub(super) usable: Amounts,
    /// The type's price, divided by its usable amount of each resource.
    unit_prices: SmallVec<[f64; 4]>,
}

impl Catalog {
    pub(crate) fn new(market: Market) -> Self {
        Self { market, ..Self::default() }
    }

    pub(crate) fn market(&self) -> &Market {
        &self.market
    }

    /// Calls [`Market::set`]. The caller must then call [`Catalog::set_types`].
    pub(crate) fn set_market(
        &mut self,
        settings: &Arc<PoolSpec>,
        prices: &Prices,
    ) -> Arc<PoolSpec> {
        self.market.set(settings, prices)
    }

    /// The configured type that equals `vm_type` in everything except perhaps its price.
    pub(crate) fn current(&self, vm_type: &VmType) -> Option<&Arc<VmType>> {
        self.shapes().map(|shape| &shape.vm_type).find(|it| it.is_same_except_price(vm_type))
    }

    /// Updates the table from the `configured` types. The lower bound also covers the `running` types, which are those
    /// of the VMs that have not ended.
    pub(crate) fn set_types<'a>(
        &mut self,
        configured: &'a [Arc<VmType>],
        running: impl Iterator<Item = &'a Shape> + Clone,
    ) {
        let all = configured.iter().chain(running.map(|shape| &shape.vm_type));
        self.cost_bound.set_types(all.map(|vm_type| &**vm_type));
        if self.verify(configured).is_ok() {
            return;
        }
        let capacities = configured.iter().flat_map(|vm_type| vm_type.capacity.iter());
        self.columns = capacities.map(|(name, _)| name.clone()).collect();
        self.columns.sort();
        self.columns.dedup();
        let row = |vm_type: &Arc<VmType>| {
            let usable: Amounts =
                self.columns.iter().map(|it| vm_type.usable_of(it).millis()).collect();
            let each = usable.iter().map(|all| vm_type.price.as_f64() / (*all).max(1) as f64);
            Row {
                shape: Arc::new(Shape::new(vm_type.clone())),
                unit_prices: each.collect(),
                usable,
            }
        };
        self.rows = configured.iter().map(row).collect();
    }

    /// The least that any VMs for a given load could cost.
    pub(crate) fn cost_bound(&self) -> &CostBound {
        &self.cost_bound
    }

    pub(crate) fn shapes(&self) -> impl Iterator<Item = &Arc<Shape>> {
        self.rows.iter().map(|row| &row.shape)
    }

    /// The types on which the job can run, each with the largest share that the job takes of any resource.
    pub(crate) fn suiting(&self, job: &JobSpec) -> impl Iterator<Item = (&Arc<VmType>, f64)> {
        let demand = self.amounts(&job.resources);
        self.rows.iter().filter_map(move |row| {
            let demand = demand.as_ref().filter(|demand| row.holds(job, demand))?;
            Some((&row.shape.vm_type, row.share(demand)))
        })
    }

    /// The types on which the job can run, without those whose price alone is above `max_price`.
    pub(crate) fn affordable(
        &self,
        job: &JobSpec,
        spec: &PoolSpec,
    ) -> impl Iterator<Item = &Arc<VmType>> {
        let types = self.suiting(job).map(|(vm_type, _)| vm_type);
        types.filter(|vm_type| spec.max_price.is_none_or(|most| vm_type.price <= most))
    }

    /// The price of the cheapest VM for the job. `None` if the limits would allow none even in an empty pool.
    pub(crate) fn least_price(&self, job: &JobSpec, spec: &PoolSpec) -> Option<Price> {
        let prices = self.affordable(job, spec).map(|vm_type| vm_type.price);
        prices.min().filter(|_| spec.max_vms != Some(0))
    }

    /// The least that the demand's share of a VM costs an hour, on any type priced at `most` or less.
    pub(super) fn cost_floor(&self, demand: &Resources, most: Price) -> f64 {
        let demand = self.amounts(demand).unwrap_or_default();
        let cost = |row: &Row| {
            let costs = row.unit_prices.iter().zip(&demand).map(|(each, n)| each * *n as f64);
            costs.fold(0.0, f64::max)
        };
        let rows = self.rows.iter().filter(|row| row.shape.vm_type.price <= most);
        rows.map(cost).fold(f64::INFINITY, f64::min) * SLACK
    }

    /// The shape of a type that is configured.
    pub(crate) fn shape(&self, vm_type: &VmType) -> &Shape {
        &self.row(vm_type).shape
    }

    pub(super) fn row(&self, vm_type: &VmType) -> &Row {
        self.rows.iter().find(|it| it.shape.vm_type.name == vm_type.name).expect("it is configured")
    }

    /// The demand in the order of the columns. `None` if it asks for something that no type has.
    pub(super) fn amounts(&self, demand: &Resources) -> Option<Amounts> {
        // The columns and the demand are both sorted by name, so one pass pairs them.
        let (mut amounts, mut demand) = (Amounts::new(), demand.iter().peekable());
        for name in &self.columns {
            amounts.push(demand.next_if(|(own, _)| *own == name).map_or(0, |it| it.1.millis()));
        }
        demand.next().is_none().then_some(amounts)
    }

    /// Checks that the table has exactly the configured types.
    pub(crate) fn verify(&self, configured: &[Arc<VmType>]) -> Checked {
        ensure!(self.shapes().map(|it| &it.vm_type).eq(configured), "the VM types are out of date");
        Ok(())
    }
}

impl Row {
    /// A quicker [`VmType::suits`], for a job whose demand is already in the order of the columns.
    pub(super) fn holds(&self, job: &JobSpec, demand: &[u64]) -> bool {
        let vm_type = &self.shape.vm_type;
        covers(&self.usable, demand)
            && vm_type.is_selected_by(job)
            && (vm_type.devices.is_empty() || vm_type.suits(job))
    }

    /// The largest fraction of a VM that these amounts take of any resource.
    pub(super) fn share(&self, amounts: &[u64]) -> f64 {
        self.share_of(amounts.iter().map(|amount| *amount as f64))
    }

    pub(super) fn share_of(&self, amounts: impl Iterator<Item = f64>) -> f64 {
        amounts.zip(&self.usable).map(|(need, all)| need / (*all).max(1) as f64).fold(0.0, f64::max)
    }
}
