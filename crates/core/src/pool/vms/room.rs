//! The free room of one VM, and its form as a vector for the fit index.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::inconsistent::{Checked, inconsistent};
use crate::{Devices, Name, Quantity, Resources, VmType};

/// Free room, or a demand, as the numbers that the fit index compares.
///
/// A plain resource has one number. A resource made of devices has two: the most that is free on any
/// one device, and the sum of the devices that are wholly free. A demand fits exactly when none of its
/// numbers is greater than the room's.
pub(crate) type Vector = SmallVec<[u64; 4]>;

const DEVICE: u64 = Quantity::ONE.millis();

/// A VM type, prepared for arithmetic.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub(crate) vm_type: Arc<VmType>,
    pub(crate) usable: Resources,
    /// One part for each usable resource, in the order of their names.
    parts: Vec<Part>,
}

#[derive(Clone, Debug)]
struct Part {
    name: Name,
    all: Quantity,
    is_device: bool,
    /// The range of [`Room::free`] that holds this resource's numbers.
    at: Range<usize>,
}

impl Part {
    fn fullness(&self, free: u64) -> f64 {
        1.0 - free as f64 / self.all.millis() as f64
    }
}

impl Shape {
    pub(crate) fn new(vm_type: Arc<VmType>) -> Self {
        let (usable, mut end) = (vm_type.usable(), 0);
        let part = |(name, all): (&Name, Quantity)| {
            let (is_device, start) = (vm_type.devices.contains(name), end);
            end += if is_device { (all.millis() / DEVICE) as usize } else { 1 };
            Part { name: name.clone(), all, is_device, at: start..end }
        };
        Self { parts: usable.iter().map(part).collect(), usable, vm_type }
    }

    /// The largest fraction of a VM that the demand takes of any resource.
    pub(crate) fn share(&self, demand: &Resources) -> f64 {
        let share = |part: &Part| demand.get(&part.name).millis() as f64 / part.all.millis() as f64;
        self.parts.iter().map(share).fold(0.0, f64::max)
    }

    /// The demand as a vector for the fit index. `None` if no VM of this shape could hold it.
    pub(crate) fn need(&self, demand: &Resources) -> Option<Vector> {
        // The parts and the demand are both sorted by name, so one pass pairs them.
        let (mut need, mut demand) = (Vector::new(), demand.iter().peekable());
        for Part { name, all, is_device, .. } in &self.parts {
            let amount = demand
                .next_if(|(own, _)| *own == name)
                .map_or(Quantity::ZERO, |(_, amount)| amount);
            match amount.millis() {
                _ if amount > *all => return None,
                millis if !is_device => need.push(millis),
                millis if millis < DEVICE => need.extend([millis, 0]),
                millis if amount.is_whole() => need.extend([0, millis]),
                _ => return None,
            }
        }
        demand.next().is_none().then_some(need)
    }
}

/// What is free on one VM.
#[derive(Clone, Debug)]
pub(crate) struct Room {
    /// The VM's type. VMs with different prices may share one shape, so read a VM's price from its record instead.
    pub(crate) shape: Arc<Shape>,
    /// For each usable resource in order: the free amount on each of its devices, or a single amount if it has no
    /// devices.
    free: SmallVec<[u64; 4]>,
}

impl Room {
    pub(crate) fn empty(shape: Arc<Shape>) -> Self {
        let each = |part: &Part| if part.is_device { DEVICE } else { part.all.millis() };
        let free = shape.parts.iter().flat_map(|it| std::iter::repeat_n(each(it), it.at.len()));
        Self { free: free.collect(), shape }
    }

    fn parts(&self) -> impl Iterator<Item = (&Part, &[u64])> {
        self.shape.parts.iter().map(|part| (part, &self.free[part.at.clone()]))
    }

    pub(crate) fn vector(&self) -> Vector {
        if self.shape.vm_type.devices.is_empty() {
            return Vector::from_slice(&self.free);
        }
        let mut vector = Vector::new();
        for (part, free) in self.parts() {
            vector.push(free.iter().copied().max().unwrap_or(0));
            if part.is_device {
                vector.push(free.iter().filter(|free| **free == DEVICE).sum());
            }
        }
        vector
    }

    pub(crate) fn used(&self) -> Resources {
        let used = |part: &Part, free: &[u64]| part.all.millis() - free.iter().sum::<u64>();
        self.parts()
            .map(|(part, free)| (part.name.clone(), Quantity::from_millis(used(part, free))))
            .collect()
    }

    /// The largest share that is used of any resource.
    pub(crate) fn fullness(&self) -> f64 {
        self.parts().map(|(part, free)| part.fullness(free.iter().sum())).fold(0.0, f64::max)
    }

    /// How much a demand that fits would add to [`Room::fullness`].
    pub(crate) fn added_share(&self, demand: &Resources) -> f64 {
        let (mut before, mut after) = (0f64, 0f64);
        for (part, free) in self.parts() {
            let (free, need) = (free.iter().sum::<u64>(), demand.get(&part.name).millis());
            before = before.max(part.fullness(free));
            after = after.max(part.fullness(free.saturating_sub(need)));
        }
        after - before
    }

    pub(crate) fn free(&self) -> Resources {
        self.shape.usable.saturating_sub(&self.used())
    }

    /// The sum over the resources of the share that is free, as a fixed-point number. It is fine
    /// enough to order the amounts of one resource exactly.
    pub(crate) fn free_share(&self) -> u64 {
        let share = |all: Quantity, free: u64| (u128::from(free) << 59) / u128::from(all.millis());
        self.parts().map(|(part, free)| share(part.all, free.iter().sum()) as u64).sum()
    }

    /// How many jobs of this demand would fit at once.
    pub(crate) fn slots(&self, demand: &Resources) -> u64 {
        if self.shape.need(demand).is_none() {
            return 0;
        }
        let slots = self.parts().filter_map(|(part, free)| match demand.get(&part.name).millis() {
            0 => None,
            need if need >= DEVICE && part.is_device => {
                Some(free.iter().filter(|free| **free == DEVICE).sum::<u64>() / need)
            }
            need => Some(free.iter().map(|free| free / need).sum()),
        });
        slots.min().unwrap_or(0)
    }

    /// Chooses devices for a demand that fits. A fraction takes the fullest device with room, which
    /// keeps whole devices free for the jobs that need them.
    pub(crate) fn pick_devices(&self, demand: &Resources) -> Devices {
        let mut masks = Vec::new();
        for (Part { name, .. }, free) in self.parts().filter(|(part, _)| part.is_device) {
            let need = demand.get(name).millis();
            if need > 0 {
                let mut fitting: Vec<_> =
                    (0..free.len()).filter(|&at| free[at] >= need.min(DEVICE)).collect();
                fitting.sort_by_key(|&at| free[at]);
                fitting.truncate(need.div_ceil(DEVICE) as usize);
                masks.push((name.clone(), fitting.iter().map(|at| 1 << at).sum()));
            }
        }
        Devices::new(masks)
    }

    /// Takes a demand out of the free room. Fails if the demand does not fit, which only a damaged journal can cause.
    pub(crate) fn take(&mut self, demand: &Resources, devices: &Devices) -> Checked {
        self.adjust(demand, devices, u64::checked_sub)
    }

    pub(crate) fn give_back(&mut self, demand: &Resources, devices: &Devices) -> Checked {
        self.adjust(demand, devices, u64::checked_add)
    }

    fn adjust(
        &mut self,
        demand: &Resources,
        devices: &Devices,
        adjust: impl Fn(u64, u64) -> Option<u64>,
    ) -> Checked {
        let mut parts = self.shape.parts.iter();
        for (name, amount) in demand.iter() {
            let lacking = || inconsistent!("a job's VM has no room for its {name}={amount}");
            let part = parts.find(|part| part.name == *name).ok_or_else(lacking)?;
            let free = &mut self.free[part.at.clone()];
            if part.is_device {
                for at in devices.iter().find(|(own, _)| *own == name).ok_or_else(lacking)?.1 {
                    let free = free.get_mut(at).ok_or_else(lacking)?;
                    *free = adjust(*free, amount.millis().min(DEVICE)).ok_or_else(lacking)?;
                }
            } else {
                free[0] = adjust(free[0], amount.millis()).ok_or_else(lacking)?;
            }
        }
        Ok(())
    }
}
