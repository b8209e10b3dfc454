//! Models of what people do without fleetfit. None is a measurement of any product.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{JobId, JobSpec, Refusal, Resources, TypeRule, VmId, VmType};
use fleetfit_trace::Trace;

use crate::timeline::SLICES;
use crate::{Outcome, Scenario, Waiting, simulate};

/// The name of the model that reports compare every policy with.
pub const BASELINE: &str = "baseline";
pub(crate) const NOTE: &str = "These are models, and not measurements of any product: vm-per-job starts the cheapest VM that suits \
    for each job; fixed-fleet keeps the VMs of First Fit's peak throughout; and autoscaler is Best Fit with empty VMs kept for 10 minutes.";
const IDLE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
pub(crate) enum Model {
    VmPerJob,
    FixedFleet,
    Autoscaler,
    Spreading,
}

impl Model {
    pub(crate) const ALL: [Self; 4] =
        [Self::VmPerJob, Self::FixedFleet, Self::Autoscaler, Self::Spreading];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::VmPerJob => "vm-per-job",
            Self::FixedFleet => "fixed-fleet",
            Self::Autoscaler => "autoscaler",
            Self::Spreading => BASELINE,
        }
    }

    /// Runs this model with the VM types, billing and boot time of `pool`.
    pub(crate) fn run(
        self,
        trace: &Trace,
        pool: &Scenario,
        placed: impl FnMut(usize, VmId),
    ) -> Result<Outcome, Refusal> {
        let mut scenario = pool.with_policy(match self {
            Self::Autoscaler => "best-fit",
            Self::Spreading => "worst-fit",
            _ => "first-fit",
        });
        let spec = &mut scenario.spec;
        if spec.type_rule == TypeRule::Auto {
            spec.type_rule = TypeRule::default();
        }
        (spec.idle_timeout, scenario.movable, scenario.measured_sizing) = (IDLE, Some(0.0), false);
        if matches!(self, Self::Autoscaler | Self::Spreading) {
            return simulate(trace, &scenario, placed);
        }
        // The other two models are derived from a run of First Fit with no limits, headroom, idle time or boot time.
        (spec.idle_timeout, spec.headroom, spec.max_vm_age, scenario.start_delay) =
            Default::default();
        (spec.max_vms, spec.max_price) = (None, None);
        let packed = simulate(trace, &scenario, placed)?;
        Ok(match self {
            Self::FixedFleet => fixed_fleet(trace, pool, packed),
            _ => vm_per_job(trace, pool, packed),
        })
    }
}

/// Puts a saving into words, such as "3.1% less than".
pub(crate) fn compared(saving: f64) -> String {
    match 100.0 * saving {
        ..-0.05 => format!("{:.1}% more than", -100.0 * saving),
        0.05.. => format!("{:.1}% less than", 100.0 * saving),
        _ => "the same as".into(),
    }
}

/// The cheapest of these types that can hold the demand. The first wins a tie.
pub(crate) fn cheapest_for<'a>(
    types: &'a [Arc<VmType>],
    demand: &Resources,
) -> Option<&'a Arc<VmType>> {
    let job = JobSpec::new(JobId::new("any").expect("a valid id"), demand.clone());
    types.iter().filter(|vm_type| vm_type.suits(&job)).min_by_key(|vm_type| vm_type.price)
}

/// The lowest hourly cost of a job's share of a VM, over all the types that can hold it. Zero if none can.
pub(crate) fn worth(types: &[Arc<VmType>], demand: &Resources) -> f64 {
    let holding = types.iter().filter_map(|it| cheapest_for(std::slice::from_ref(it), demand));
    holding.map(|it| share_of_price(it, demand)).reduce(f64::min).unwrap_or(0.0)
}

/// The type's price, times the largest share that the demand takes of any of its resources.
pub(crate) fn share_of_price(vm_type: &VmType, demand: &Resources) -> f64 {
    let usable = vm_type.usable();
    let shares =
        demand.iter().map(|(name, it)| it.millis() as f64 / usable.get(name).millis() as f64);
    vm_type.price.as_f64() * shares.fold(0.0, f64::max)
}

fn fixed_fleet(trace: &Trace, pool: &Scenario, mut outcome: Outcome) -> Outcome {
    let ((first, last), usage) = (trace.extent(), &mut outcome.usage);
    let paid = pool.spec.vm_types[0].billing.paid(last - first);
    (usage.vms_opened, usage.vm_seconds) =
        (usage.peak_vms, usage.peak_vms as f64 * (last - first).as_secs_f64());
    usage.spent = outcome.peak_price as f64 / 1e9 * paid.as_secs_f64() / 3600.0;
    usage.mean_utilisation.clear();
    outcome.timeline.iter_mut().for_each(|(vms, _)| *vms = usage.peak_vms as f64);
    outcome
}

fn vm_per_job(trace: &Trace, pool: &Scenario, mut outcome: Outcome) -> Outcome {
    let types: Vec<_> =
        trace.demands.iter().map(|demand| cheapest_for(&pool.spec.vm_types, demand)).collect();
    let (usage, boot) = (&mut outcome.usage, pool.start_delay);
    (usage.vms_opened, usage.peak_vms, usage.vm_seconds, usage.spent, usage.mean_utilisation) =
        Default::default();
    let mut changes = Vec::new();
    for job in &trace.jobs {
        let Some(vm_type) = types[job.demand as usize] else { continue };
        let life = boot + (job.departure - job.arrival);
        usage.vms_opened += 1;
        usage.vm_seconds += life.as_secs_f64();
        usage.spent += vm_type.price.as_f64() * vm_type.billing.paid(life).as_secs_f64() / 3600.0;
        changes.extend([(job.arrival, 1), (job.arrival + life, -1)]);
    }
    changes.sort_unstable();
    let ((first, last), mut open) = (trace.extent(), 0i64);
    let (mut slices, slice) =
        (outcome.timeline.iter_mut().zip(1..).peekable(), (last - first) / SLICES);
    for (at, change) in changes {
        while let Some(((vms, _), _)) =
            slices.next_if(|(_, number)| first + (slice * *number - slice / 2) < at)
        {
            *vms = open as f64;
        }
        open += change;
        usage.peak_vms = usage.peak_vms.max(open as u64);
    }
    let (jobs, max_seconds) =
        (if boot.is_zero() { 0 } else { usage.vms_opened }, boot.as_secs_f64());
    outcome.waiting =
        Waiting { jobs, total_seconds: jobs as f64 * max_seconds, max_seconds, queued_jobs: 0 };
    outcome
}
