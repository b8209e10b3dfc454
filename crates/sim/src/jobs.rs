//! A trace's jobs, as requests to a fleet.

use fleetfit_core::{JobId, JobSpec, Labels, Name, Terms, limits};
use fleetfit_trace::Trace;

use crate::Scenario;
use crate::sizing::Sizer;

pub(crate) struct Jobs<'a> {
    trace: &'a Trace,
    scenario: &'a Scenario,
    /// The labels that a job of each class gets, by the class's index.
    labels: Vec<Labels>,
    /// Sizes jobs by measurement. `None` if jobs get what they ask for.
    pub(crate) sizer: Option<Sizer<'a>>,
}

impl<'a> Jobs<'a> {
    pub(crate) fn new(trace: &'a Trace, scenario: &'a Scenario) -> Self {
        let class_label = |class: &Name| {
            [(scenario.spec.policy.class_label.clone(), class.clone())].into_iter().collect()
        };
        let labels = trace.classes.iter().map(class_label).collect();
        let sizer = scenario.measured_sizing.then(|| Sizer::new(trace, scenario));
        Self { trace, scenario, labels, sizer }
    }

    pub(crate) fn request(&self, index: usize) -> JobSpec {
        let job = &self.trace.jobs[index];
        let demand = match &self.sizer {
            Some(sizer) => sizer.grant(index),
            None => self.trace.demands[job.demand as usize].clone(),
        };
        let mut spec = JobSpec::new(job_id(index), demand);
        spec.labels =
            job.class().map(|class| self.labels[class as usize].clone()).unwrap_or_default();
        spec.expected_duration = job
            .expected_duration()
            .filter(|span| !span.is_zero())
            .map(|span| span.min(limits::DURATION));
        spec
    }

    pub(crate) fn terms(&self, index: usize) -> Terms {
        let is_in =
            |share: f64| ((index + 1) as f64 * share).floor() > (index as f64 * share).floor();
        let mut terms = if self.scenario.queue { Terms::queued(0) } else { Terms::default() };
        terms.movable = self.scenario.movable.map_or(self.trace.jobs[index].movable, is_in);
        terms
    }
}

/// The id of the job at this index. The trace's own ids are not used, because they may repeat.
pub(crate) fn job_id(index: usize) -> JobId {
    JobId::new(itoa::Buffer::new().format(index)).expect("a number is a valid id")
}
