//! The free room of one VM, and its form as a vector for the fit index.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{Devices, JobSpec, Name, Quantity, Resources, VmType};

/// One lane for each plain resource. A resource made of devices has two: the most that is free on
/// any one device, and the sum of those that are wholly free. A demand fits exactly when no lane of
/// its vector is greater than the room's.
pub(crate) type Vector = SmallVec<[u64; 4]>;

const DEVICE: u64 = Quantity::ONE.millis();

/// A VM type, prepared for arithmetic.
#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub(crate) vm_type: Arc<VmType>,
    pub(crate) usable: Resources,
}

impl Shape {
    pub(crate) fn new(vm_type: Arc<VmType>) -> Self {
        Self { usable: vm_type.usable(), vm_type }
    }

    fn is_device(&self, resource: &Name) -> bool {
        self.vm_type.devices.contains(resource)
    }

    /// As [`VmType::suits`], but quicker.
    pub(crate) fn suits(&self, job: &JobSpec) -> bool {
        self.vm_type.is_selected_by(job) && self.need(&job.resources).is_some()
    }

    /// The largest share that the demand is of any resource.
    pub(crate) fn share(&self, demand: &Resources) -> f64 {
        self.shares(demand).fold(0.0, f64::max)
    }

    pub(crate) fn share_is_under(&self, demand: &Resources, limit: f64) -> bool {
        self.shares(demand).all(|share| share < limit)
    }

    fn shares(&self, demand: &Resources) -> impl Iterator<Item = f64> {
        self.usable.iter().map(|(name, all)| demand.get(name).millis() as f64 / all.millis() as f64)
    }

    /// `None` if no VM of this shape could hold the demand.
    pub(crate) fn need(&self, demand: &Resources) -> Option<Vector> {
        // Both are sorted by name, so one pass pairs them.
        let (mut need, mut demand) = (Vector::new(), demand.iter().peekable());
        for (name, all) in self.usable.iter() {
            let amount = demand
                .next_if(|(own, _)| *own == name)
                .map_or(Quantity::ZERO, |(_, amount)| amount);
            match amount.millis() {
                _ if amount > all => return None,
                millis if !self.is_device(name) => need.push(millis),
                millis if millis < DEVICE => need.extend([millis, 0]),
                millis if amount.is_whole() => need.extend([0, millis]),
                _ => return None,
            }
        }
        demand.next().is_none().then_some(need)
    }
}

#[derive(Debug)]
pub(crate) struct Room {
    pub(crate) shape: Arc<Shape>,
    /// For each usable resource in order: what is free on each device, or one number if it has none.
    free: SmallVec<[SmallVec<[u64; 2]>; 3]>,
}

impl Room {
    pub(crate) fn empty(shape: Arc<Shape>) -> Self {
        let parts = |(name, all): (_, Quantity)| match shape.is_device(name) {
            true => SmallVec::from_elem(DEVICE, (all.millis() / DEVICE) as usize),
            false => SmallVec::from_elem(all.millis(), 1),
        };
        Self { free: shape.usable.iter().map(parts).collect(), shape }
    }

    fn resources(&self) -> impl Iterator<Item = (&Name, Quantity, &[u64])> {
        self.shape.usable.iter().zip(&self.free).map(|((name, all), free)| (name, all, &free[..]))
    }

    pub(crate) fn vector(&self) -> Vector {
        let mut vector = Vector::new();
        for (name, _, free) in self.resources() {
            vector.push(free.iter().copied().max().unwrap_or(0));
            if self.shape.is_device(name) {
                vector.push(free.iter().filter(|free| **free == DEVICE).sum());
            }
        }
        vector
    }

    pub(crate) fn used(&self) -> Resources {
        let used = |all: Quantity, free: &[u64]| all.millis() - free.iter().sum::<u64>();
        self.resources()
            .map(|(name, all, free)| (name.clone(), Quantity::from_millis(used(all, free))))
            .collect()
    }

    /// The largest share that is used of any resource.
    pub(crate) fn fullness(&self) -> f64 {
        self.fullness_with(|_| 0)
    }

    /// How much a demand that fits would add to that.
    pub(crate) fn added_share(&self, demand: &Resources) -> f64 {
        self.fullness_with(|name| demand.get(name).millis()) - self.fullness()
    }

    fn fullness_with(&self, more: impl Fn(&Name) -> u64) -> f64 {
        let left = |name, free: &[u64]| free.iter().sum::<u64>().saturating_sub(more(name));
        let shares = self
            .resources()
            .map(|(name, all, free)| 1.0 - left(name, free) as f64 / all.millis() as f64);
        shares.fold(0.0, f64::max)
    }

    pub(crate) fn free(&self) -> Resources {
        self.shape.usable.saturating_sub(&self.used())
    }

    /// The sum over the resources of the share that is free, as a fixed-point number. It is fine
    /// enough to order the amounts of one resource exactly.
    pub(crate) fn free_share(&self) -> u64 {
        let share = |all: Quantity, free: u64| (u128::from(free) << 59) / u128::from(all.millis());
        self.resources().map(|(_, all, free)| share(all, free.iter().sum()) as u64).sum()
    }

    /// How many jobs of this demand would fit at once.
    pub(crate) fn slots(&self, demand: &Resources) -> u64 {
        if self.shape.need(demand).is_none() {
            return 0;
        }
        let slots =
            self.resources().filter_map(|(name, _, free)| match demand.get(name).millis() {
                0 => None,
                need if need >= DEVICE && self.shape.is_device(name) => {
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
        for (name, _, free) in self.resources().filter(|(name, ..)| self.shape.is_device(name)) {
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

    /// `None` if the demand does not fit, which only a damaged journal can cause.
    pub(crate) fn take(&mut self, demand: &Resources, devices: &Devices) -> Option<()> {
        self.adjust(demand, devices, u64::checked_sub)
    }

    pub(crate) fn give_back(&mut self, demand: &Resources, devices: &Devices) -> Option<()> {
        self.adjust(demand, devices, u64::checked_add)
    }

    fn adjust(
        &mut self,
        demand: &Resources,
        devices: &Devices,
        adjust: impl Fn(u64, u64) -> Option<u64>,
    ) -> Option<()> {
        let mut resources = self.shape.usable.iter().zip(&mut self.free);
        for (name, amount) in demand.iter() {
            let (_, free) = resources.find(|((own, _), _)| *own == name)?;
            if self.shape.is_device(name) {
                for at in devices.iter().find(|(own, _)| *own == name)?.1 {
                    free[at] = adjust(*free.get(at)?, amount.millis().min(DEVICE))?;
                }
            } else {
                free[0] = adjust(free[0], amount.millis())?;
            }
        }
        Some(())
    }
}
