//! What recent tasks with the same class and request needed, and what the next such task should be granted.
//!
//! The two resources go wrong in different ways. Too little memory kills a task, so the grant of memory follows the
//! largest peak. Too little CPU only slows a task, so the grant of CPU follows the mean. Percentile rules save a little
//! more on some workloads, but on others their kills and slow-downs more than double the bill.

use std::collections::VecDeque;
use std::time::Duration;

use fleetfit_core::Quantity;
use serde::{Deserialize, Serialize};

use crate::{Machines, Size};

/// How many ended tasks are remembered.
const REMEMBERED: usize = 128;
/// The grant of memory is the largest peak × (1 + `MEMORY_MARGIN` / √n), where n tasks are remembered. That is 4 times
/// the peak after one task, and 1.3 times after 100.
const MEMORY_MARGIN: f64 = 3.0;
const LEAST_MEBIBYTES: f64 = 128.0;
/// The grant of CPU is at least this many times the mean use.
const CPU_MARGIN: f64 = 1.1;
/// The grant of CPU is also at least this share of what the busiest task used, and `CPU_OF_REQUEST` of the request.
const CPU_OF_BUSIEST: f64 = 0.6;
const CPU_OF_REQUEST: f64 = 0.25;
/// A task that used this share of its granted CPU may have wanted more, so it counts as needing its whole request.
const SATURATED: f64 = 0.99;
const CPU_STEP: Quantity = Quantity::from_millis(10);
/// A need is stored as a fraction of the request, with this denominator.
const WHOLE: u16 = u16::MAX;

/// What one task was measured to use. A resource that was not measured counts as needed in full.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Use {
    /// The mean CPU use over the task's run.
    pub cpu: Option<Quantity>,
    /// The peak memory use.
    pub memory: Option<Quantity>,
    pub time: Duration,
}

impl Use {
    pub fn new(cpu: Option<Quantity>, memory: Option<Quantity>, time: Duration) -> Self {
        Self { cpu, memory, time }
    }
}

/// What the recent tasks with one class and one request needed. This type is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// One entry for each remembered task, oldest first.
    needs: VecDeque<Need>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Need {
    cpu: u16,
    memory: u16,
    seconds: f32,
}

impl History {
    /// Adds a task that has ended.
    pub fn learn(&mut self, asked: Size, granted: Size, used: Use) {
        let is_unhindered =
            |cpu: &Quantity| (cpu.millis() as f64) < SATURATED * granted.cpu.millis() as f64;
        if self.needs.len() == REMEMBERED {
            self.needs.pop_front();
        }
        self.needs.push_back(Need {
            cpu: parts(used.cpu.filter(is_unhindered), asked.cpu),
            memory: parts(used.memory, asked.memory),
            seconds: used.time.as_secs_f32().max(0.001),
        });
    }

    /// Clears the history. A task that outgrew its grant shows that the earlier tasks say little about later ones.
    pub fn forget(&mut self) {
        self.needs.clear();
    }

    /// The size for the next task. It is the request if nothing is known, and never more than the request.
    pub fn grant(&self, asked: Size, machines: &Machines) -> Size {
        if self.needs.is_empty() {
            return asked;
        }
        let [asked_cpu, asked_memory] = [asked.cpu, asked.memory].map(|it| it.millis() as f64);
        let least_memory = LEAST_MEBIBYTES * machines.mebibyte.millis() as f64;
        let mut cpu = (self.cpu_share() * asked_cpu).min(asked_cpu);
        let mut memory = (self.memory_share() * asked_memory).max(least_memory).min(asked_memory);
        // A task that takes a quarter of a VM's CPUs may as well have a quarter of its memory, and the other way round.
        // The extra margin makes the task safer, and costs no room.
        if let Some((least, most)) = machines.memory_per_cpu {
            (cpu, memory) = (cpu.max(memory / most), memory.max(cpu * least));
        }
        Size {
            cpu: rounded_up(cpu, CPU_STEP).min(asked.cpu),
            memory: rounded_up(memory, machines.mebibyte).min(asked.memory),
        }
    }

    fn cpu_share(&self) -> f64 {
        let (mut work, mut seconds, mut busiest) = (0.0, 0.0, 0.0f64);
        for need in &self.needs {
            work += share(need.cpu) * f64::from(need.seconds);
            seconds += f64::from(need.seconds);
            busiest = busiest.max(share(need.cpu));
        }
        (CPU_MARGIN * work / seconds).max(CPU_OF_BUSIEST * busiest).max(CPU_OF_REQUEST)
    }

    fn memory_share(&self) -> f64 {
        let peak = self.needs.iter().map(|need| need.memory).max().unwrap_or(WHOLE);
        share(peak) * (1.0 + MEMORY_MARGIN / (self.needs.len() as f64).sqrt())
    }
}

fn parts(used: Option<Quantity>, asked: Quantity) -> u16 {
    let parts = |used: Quantity| {
        (u128::from(used.millis()) * u128::from(WHOLE)).div_ceil(asked.millis().into()) as u16
    };
    used.filter(|used| *used < asked).map_or(WHOLE, parts)
}

fn share(parts: u16) -> f64 {
    f64::from(parts) / f64::from(WHOLE)
}

fn rounded_up(millis: f64, step: Quantity) -> Quantity {
    let steps = (millis / step.millis() as f64 - 1e-9).ceil().max(1.0);
    Quantity::from_millis((steps as u64).saturating_mul(step.millis()))
}
