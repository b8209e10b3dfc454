//! What the sizing rule needs to know about a pool's VM types.

use std::sync::Arc;

use fleetfit_core::{Quantity, VmType};

use crate::Size;

const MEBIBYTE: Quantity = Quantity::from_millis(1000 << 20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Machines {
    /// The lowest and the highest ratio of memory to CPU, among the VM types that have both resources.
    pub(crate) memory_per_cpu: Option<(f64, f64)>,
    /// One MiB, in the unit in which memory is counted.
    pub(crate) mebibyte: Quantity,
}

impl Machines {
    /// Describes the VM types of a pool that counts memory in bytes, as every pool that runs commands does.
    pub fn new(types: &[Arc<VmType>]) -> Self {
        let sizes = types.iter().map(|it| Size::of(&it.usable()));
        let ratios = sizes
            .filter(|it| it.cpu.min(it.memory) > Quantity::ZERO)
            .map(|it| it.memory.millis() as f64 / it.cpu.millis() as f64);
        let range = ratios.map(|it| (it, it)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        Self { memory_per_cpu: range, mebibyte: MEBIBYTE }
    }

    /// Describes the VM types of a simulation, where memory may be in any unit: `memory=131072` probably means MiB.
    /// This picks the unit that gives the largest VM a plausible amount of memory.
    pub fn in_any_unit(types: &[Arc<VmType>]) -> Self {
        let largest = types.iter().map(|it| Size::of(&it.usable()).memory.millis() / 1000).max();
        let mebibyte = match largest.unwrap_or(0) {
            ..2000 => Quantity::from_millis(1),
            2000..4_000_000 => Quantity::ONE,
            4_000_000..200_000_000 => Quantity::from_millis(1000 << 10),
            _ => MEBIBYTE,
        };
        Self { mebibyte, ..Self::new(types) }
    }

    /// One MiB, in the unit in which memory is counted.
    pub fn mebibyte(&self) -> Quantity {
        self.mebibyte
    }
}
