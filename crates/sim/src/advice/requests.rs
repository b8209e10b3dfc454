//! Finds the classes of jobs that ask for more than they use, and suggests a smaller request for each.
//!
//! A user who takes this advice may have no daemon to rerun a killed job, and may have a hard limit on CPU. So a
//! suggested request covers the most that any job of its class used, plus a margin.

use std::collections::BTreeMap;

use fleetfit_core::{Name, Quantity, Refusal, Resources};
use fleetfit_sizing::{Machines, Size};
use fleetfit_trace::Trace;
use serde::{Serialize, Serializer};

use super::Figures;
use crate::models::worth;
use crate::parallel::in_parallel;
use crate::{Scenario, simulate};

/// The fewest measured jobs that a class needs before its request is lowered.
const FEWEST_JOBS: usize = 3;
const MOST_LISTED: usize = 20;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Requests {
    /// The oversized classes that would save the most, with the largest saving first.
    pub classes: Vec<Oversized>,
    /// How many classes are oversized, including those that are not listed in `classes`.
    pub oversized_classes: usize,
    /// The cost of the whole trace, simulated with the best choice and all of the suggested requests.
    pub cost: f64,
    /// The share of the cost that the suggested requests save. It can be negative.
    pub saving: f64,
    /// The share that `sizing = "measured"` would save instead, with the requests left as they are.
    pub saving_if_measured: f64,
}

/// The jobs that share one class and one request, and ask for more than they use.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Oversized {
    pub class: Name,
    pub jobs: usize,
    #[serde(serialize_with = "as_texts")]
    pub request: BTreeMap<Name, Quantity>,
    /// The most that any of these jobs used: the highest mean of CPU, and the highest peak of memory.
    #[serde(serialize_with = "as_texts")]
    pub most_used: BTreeMap<Name, Quantity>,
    #[serde(serialize_with = "as_texts")]
    pub better_request: BTreeMap<Name, Quantity>,
    /// This class's part of the money saved on the whole trace, in proportion to the VM capacity that it would free.
    pub saving: f64,
}

#[derive(Default)]
struct Class {
    jobs: usize,
    hours: f64,
    cpu: Most,
    memory: Most,
}

/// The most that was used of one resource, and in how many jobs it was measured.
#[derive(Default)]
struct Most(Quantity, usize);

impl Requests {
    /// Finds the oversized classes, if there are any. `best` is the best choice of settings, and `now` is what the
    /// trace costs with those settings and its present requests.
    pub(super) fn of(
        trace: &Trace,
        best: &Scenario,
        now: Figures,
    ) -> Result<Option<Self>, Refusal> {
        let (types, mut smaller) = (&best.spec.vm_types, BTreeMap::new());
        let (mebibyte, mut classes) = (Machines::in_any_unit(types).mebibyte(), Vec::new());
        for (key, class) in classes_of(trace) {
            let request = &trace.demands[key.1 as usize];
            let better = class.better_size(Size::of(request), mebibyte).within(request);
            let saving = class.hours * (worth(types, request) - worth(types, &better));
            if saving > 0.0 {
                let listed =
                    |it: &Resources| it.iter().map(|(name, it)| (name.clone(), it)).collect();
                let peak = class.memory.0.millis().next_multiple_of(mebibyte.millis());
                let most = Size::new(class.cpu.0, Quantity::from_millis(peak));
                let mut most_used: BTreeMap<Name, _> = listed(&most.within(request));
                most_used.retain(|name, _| name == "cpu" || name == "memory");
                classes.push(Oversized {
                    class: trace.classes[key.0 as usize].clone(),
                    jobs: class.jobs,
                    request: listed(request),
                    most_used,
                    better_request: listed(&better),
                    saving,
                });
                smaller.insert(key, better);
            }
        }
        if classes.is_empty() {
            return Ok(None);
        }
        let room: f64 = classes.iter().map(|it| it.saving).sum();
        classes.sort_by(|a, b| b.saving.total_cmp(&a.saving));
        classes.truncate(MOST_LISTED);

        let (oversized_classes, resized) = (smaller.len(), with_requests(trace, smaller));
        let measured = Scenario { measured_sizing: true, ..best.clone() };
        let cost = |(trace, scenario): &(&Trace, &Scenario)| {
            Ok(simulate(trace, scenario, |_, _| ())?.usage.spent)
        };
        let costs = in_parallel(&[(&resized, best), (trace, &measured)], cost);
        let costs = costs.into_iter().collect::<Result<Vec<_>, Refusal>>()?;
        classes.iter_mut().for_each(|it| it.saving *= (now.cost - costs[0]).max(0.0) / room);
        let saving = |cost: f64| 1.0 - cost / now.cost.max(f64::MIN_POSITIVE);
        Ok(Some(Self {
            classes,
            oversized_classes,
            cost: costs[0],
            saving: saving(costs[0]),
            saving_if_measured: saving(costs[1]),
        }))
    }
}

impl Class {
    /// The request to suggest. A request for whole CPUs stays whole, because many schedulers accept no fractions.
    /// Memory is rounded up to a round figure.
    fn better_size(&self, asked: Size, mebibyte: Quantity) -> Size {
        let cpu_step =
            if asked.cpu.is_whole() { Quantity::ONE } else { Quantity::from_millis(100) };
        let cpu = self.cpu.with_margin(1.0).map(|need| rounded_up(need, cpu_step));
        let memory = self.memory.with_margin(3.0).map(|need| {
            let mebibytes = (need / mebibyte.millis() as f64) as u64;
            let step = (mebibytes.next_power_of_two() / 16).max(128);
            rounded_up(need, Quantity::from_millis(step.saturating_mul(mebibyte.millis())))
        });
        let at_most =
            |better: Option<Quantity>, asked: Quantity| better.map_or(asked, |it| it.min(asked));
        Size::new(at_most(cpu, asked.cpu), at_most(memory, asked.memory))
    }
}

impl Most {
    fn add(&mut self, used: Option<Quantity>) {
        used.into_iter().for_each(|used| *self = Self(self.0.max(used), self.1 + 1));
    }

    /// The most that was used plus a margin, in thousandths. The margin is `margin` divided by the square root of the
    /// number of jobs, counting at most 100: a `margin` of 3 adds 60% for 25 jobs, and 30% for 100 or more. `None` if
    /// too few jobs were measured.
    fn with_margin(&self, margin: f64) -> Option<f64> {
        let factor = 1.0 + margin / (self.1.min(100) as f64).sqrt();
        (self.1 >= FEWEST_JOBS).then(|| self.0.millis() as f64 * factor)
    }
}

/// Groups a trace's jobs by the indexes of their class and their demand.
fn classes_of(trace: &Trace) -> BTreeMap<(u32, u32), Class> {
    let mut classes = BTreeMap::<_, Class>::new();
    for (index, job) in trace.jobs.iter().enumerate().filter(|_| trace.has_use()) {
        let Some(class) = job.class() else { continue };
        let (class, used) = (classes.entry((class, job.demand)).or_default(), trace.used(index));
        class.jobs += 1;
        class.hours += (job.departure - job.arrival).as_secs_f64() / 3600.0;
        class.cpu.add(used.cpu);
        class.memory.add(used.memory);
    }
    classes
}

fn with_requests(trace: &Trace, requests: BTreeMap<(u32, u32), Resources>) -> Trace {
    let mut trace = trace.clone();
    let demands = BTreeMap::from_iter(requests.keys().copied().zip(trace.demands.len() as u32..));
    trace.demands.extend(requests.into_values());
    for job in &mut trace.jobs {
        job.demand =
            *job.class().and_then(|class| demands.get(&(class, job.demand))).unwrap_or(&job.demand);
    }
    trace
}

fn rounded_up(millis: f64, step: Quantity) -> Quantity {
    let steps = (millis / step.millis() as f64).ceil().max(1.0) as u64;
    Quantity::from_millis(steps.saturating_mul(step.millis()))
}

/// Serialises amounts as the API writes them, such as `"512Mi"`.
fn as_texts<S: Serializer>(amounts: &BTreeMap<Name, Quantity>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(amounts.iter().map(|(name, amount)| (name, amount.to_string())))
}
