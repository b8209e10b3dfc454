//! The two resources that are sized. All others, such as GPUs, are always granted as they were asked for.

use fleetfit_core::{Name, Quantity, Resources};

const CPU: Name = Name::new_static("cpu");
const MEMORY: Name = Name::new_static("memory");
/// A queued job keeps its size unless the new one differs by this factor, since each change is an event.
const WORTH_A_CHANGE: f64 = 1.1;

/// An amount of CPU and of memory. A resource that was not asked for is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Size {
    pub cpu: Quantity,
    pub memory: Quantity,
}

impl Size {
    pub fn new(cpu: Quantity, memory: Quantity) -> Self {
        Self { cpu, memory }
    }

    pub fn of(resources: &Resources) -> Self {
        Self { cpu: resources.get(&CPU), memory: resources.get(&MEMORY) }
    }

    /// Returns `request` with its CPU and memory replaced by this size.
    pub fn within(self, request: &Resources) -> Resources {
        let amount = |name: &Name, asked| match name.as_str() {
            "cpu" => self.cpu,
            "memory" => self.memory,
            _ => asked,
        };
        request.iter().map(|(name, asked)| (name.clone(), amount(name, asked))).collect()
    }

    /// Whether the two sizes differ enough that a queued job should be changed from one to the other.
    pub fn is_far_from(self, other: Self) -> bool {
        let is_far = |a: Quantity, b: Quantity| {
            a.max(b).millis() as f64 > WORTH_A_CHANGE * a.min(b).millis() as f64
        };
        is_far(self.cpu, other.cpu) || is_far(self.memory, other.memory)
    }
}
