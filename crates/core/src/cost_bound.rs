//! A lower bound on the hourly price of any set of VMs that can hold a given load.
//!
//! Give each resource a unit price, such that the resources of a VM type never add up to more than that type's own
//! price. Any packing must then pay at least those unit prices for the load. The unit prices that give the highest
//! bound are a corner of a linear program, but any valid prices give a true bound. So a few corners are found once,
//! checked against every type, and reused for all loads.

use crate::{Name, VmType};

/// The most corners to keep. This bounds the time that it takes to price one load.
const MAX_CORNERS: usize = 64;
const TINY: f64 = 1e-9;

/// Computes a lower bound on the hourly price of the VMs that a load needs, for one set of VM types.
#[derive(Clone, Debug, Default)]
pub struct CostBound {
    /// For each VM type: its usable amount of each resource in thousandths, and its price in billionths an hour.
    types: Vec<(Vec<f64>, f64)>,
    /// For each resource: its name, the most that any type has of it, and the price of the cheapest type that has it.
    resources: Vec<(Name, f64, f64)>,
    corners: Vec<Vec<f64>>,
}

impl CostBound {
    /// Computes the bound for these VM types. This is quick if the types have not changed.
    pub fn set_types<'a>(&mut self, vm_types: impl Iterator<Item = &'a VmType> + Clone) {
        let priced = vm_types.clone().any(|vm_type| vm_type.price.nanos() > 0);
        let capacities = vm_types.clone().filter(|_| priced).flat_map(|it| it.capacity.iter());
        let mut names: Vec<_> = capacities.map(|(name, _)| name).collect();
        names.sort();
        names.dedup();
        let mut types = Vec::new();
        for vm_type in vm_types {
            let usable = names.iter().map(|name| vm_type.usable_of(name).millis() as f64);
            let row = (usable.collect::<Vec<_>>(), vm_type.price.nanos() as f64);
            if !types.contains(&row) {
                types.push(row);
            }
        }
        if types == self.types && self.resources.iter().map(|it| &it.0).eq(names.iter().copied()) {
            return;
        }
        let resource = |(at, name): (usize, &Name)| {
            let holders = || types.iter().filter(|(usable, _)| usable[at] > 0.0);
            let largest = holders().map(|(usable, _)| usable[at]).fold(1.0, f64::max);
            let cheapest = holders().map(|(_, price)| *price).reduce(f64::min);
            (name.clone(), largest, cheapest.unwrap_or(0.0))
        };
        self.resources = names.into_iter().enumerate().map(resource).collect();
        self.types = types;
        self.corners = self.find_corners();
    }

    /// The lower bound on the hourly price of a load, or zero if no type has a price. `load` returns how much of a
    /// resource the jobs ask for, in thousandths.
    pub fn per_hour(&self, load: impl Fn(&Name) -> u128) -> f64 {
        self.nanos(load) as f64 / 1e9
    }

    pub(crate) fn nanos(&self, load: impl Fn(&Name) -> u128) -> u128 {
        if self.resources.is_empty() {
            return 0;
        }
        let load: smallvec::SmallVec<[f64; 4]> =
            self.resources.iter().map(|(name, ..)| to_float(load(name))).collect();
        // VMs are rented whole. For a small load, that gives a higher bound than the unit prices do.
        let whole = (self.resources.iter().zip(&load))
            .map(|((_, largest, cheapest), load)| (load / largest).ceil() * cheapest);
        whole.chain(self.corners.iter().map(|prices| dot(prices, &load))).fold(0.0, f64::max)
            as u128
    }

    /// Finds the best unit prices for some sample loads: each type's capacity, with a little more of one resource.
    fn find_corners(&self) -> Vec<Vec<f64>> {
        let mut corners: Vec<Vec<f64>> = Vec::new();
        let is_same =
            |a: &Vec<f64>, b: &Vec<f64>| a.iter().zip(b).all(|(a, b)| (a - b).abs() <= a * 1e-6);
        for (usable, _) in self.types.iter().filter(|_| self.types.len() > 1) {
            for (at, (_, largest, _)) in self.resources.iter().enumerate() {
                let mut load = usable.clone();
                load[at] += 1e-4 * largest;
                let prices = self.made_sound(self.best_prices(&load));
                if !corners.iter().any(|known| is_same(known, &prices)) {
                    corners.push(prices);
                }
                if corners.len() == MAX_CORNERS {
                    return corners;
                }
            }
        }
        corners
    }

    /// Finds the unit prices that give the highest bound for `load`, by the simplex method. Each resource is scaled so
    /// that the largest VM has one unit of it.
    fn best_prices(&self, load: &[f64]) -> Vec<f64> {
        let row = |amounts: &[f64], last: f64| -> Vec<f64> {
            let scaled = amounts.iter().zip(&self.resources).map(|(amount, it)| amount / it.1);
            scaled.chain([last]).collect()
        };
        let (width, mut gains) = (load.len(), row(load, 0.0));
        let mut rows: Vec<_> =
            self.types.iter().map(|(usable, price)| row(usable, *price)).collect();
        // The resource whose price each column, and each row, stands for.
        let mut in_column: Vec<_> = (0..width).map(Some).collect();
        let mut in_row = vec![None; rows.len()];
        for _ in 0..8 * width {
            let Some(column) = gains[..width].iter().position(|gain| *gain > TINY) else { break };
            let limit = |at: &usize| rows[*at][width] / rows[*at][column];
            let limiting = (0..rows.len()).filter(|at| rows[*at][column] > TINY);
            let Some(at) = limiting.min_by(|a, b| limit(a).total_cmp(&limit(b))) else { break };
            let mut pivot = std::mem::take(&mut rows[at]);
            let scale = std::mem::replace(&mut pivot[column], 1.0);
            pivot.iter_mut().for_each(|entry| *entry /= scale);
            for other in rows.iter_mut().filter(|row| !row.is_empty()).chain([&mut gains]) {
                let factor = std::mem::take(&mut other[column]);
                other.iter_mut().zip(&pivot).for_each(|(entry, own)| *entry -= factor * own);
            }
            rows[at] = pivot;
            std::mem::swap(&mut in_column[column], &mut in_row[at]);
        }
        let price =
            |resource| in_row.iter().position(|it| *it == Some(resource)).map(|at| rows[at][width]);
        (0..width).map(|at| price(at).unwrap_or(0.0).max(0.0) / self.resources[at].1).collect()
    }

    /// Lowers the unit prices until no type's resources are worth more than the type costs. This corrects rounding
    /// errors.
    fn made_sound(&self, prices: Vec<f64>) -> Vec<f64> {
        let room = self.types.iter().map(|(usable, price)| price / dot(usable, &prices));
        let scale = room.fold(1.0, f64::min) * (1.0 - TINY);
        prices.into_iter().map(|price| price * scale).collect()
    }
}

/// Converts through `i64` where possible, because converting all 128 bits is slow and hardly ever needed.
fn to_float(amount: u128) -> f64 {
    i64::try_from(amount).map_or_else(|_| amount as f64, |amount| amount as f64)
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
