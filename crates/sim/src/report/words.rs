//! The sentences and table cells of a report, which the terminal and the HTML page share.

use super::{BASELINE_NOTE, PolicyResult, Report, SizingResult, cheapest};
use crate::words::{hours, money, percent};
use crate::{Waiting, models};

impl Report {
    /// The summary: what the jobs would cost with the cheapest policy, and what that saves.
    pub fn headline(&self) -> String {
        let Some(best) = cheapest(&self.results) else { return String::new() };
        let cost = best.cost.map(|cost| format!(", and cost {}", money(cost))).unwrap_or_default();
        let rank = if self.results.len() > 1 { ", the cheapest policy here" } else { "" };
        let mut sentences = vec![format!(
            "With {}{rank}, these {} jobs take {} VM-hours{cost}.",
            best.policy,
            self.jobs,
            hours(best.vm_seconds)
        )];
        if best.refused_jobs > 0 {
            sentences.push(format!("That leaves out {} jobs that never ran.", best.refused_jobs));
        }
        sentences.extend(best.sizing.map(|sizing| self.sizing_in_words(&sizing)));
        sentences.extend(self.rival().map(|rival| {
            format!(
                "The bill is {} that of {} ({}), the cheapest model of what people do without fleetfit.",
                models::compared(best.saving_on(rival)),
                rival.policy,
                bill_in_words(rival)
            )
        }));
        sentences.join(" ")
    }

    fn sizing_in_words(&self, SizingResult { saving, jobs, .. }: &SizingResult) -> String {
        if jobs.resized_jobs == 0 {
            return "Measured sizing made no job smaller. It needs what jobs asked for beside what they used, and Nextflow's default fields have only the latter.".into();
        }
        format!(
            "That is {} with every job as large as its request. Measured sizing made {} jobs smaller. {} ({}) were killed for lack of memory and ran again, {} were slowed, and jobs took {:.3} times as long in all.",
            models::compared(*saving),
            jobs.resized_jobs,
            jobs.killed_jobs,
            percent(jobs.killed_jobs as f64 / self.jobs as f64),
            jobs.slowed_jobs,
            jobs.slowdown
        )
    }

    /// The trace's own figures, each with its name.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![
            ("jobs", self.jobs.to_string()),
            ("VMs", self.vm_types.clone()),
            ("μ (longest over shortest job)", rounded(self.mu)),
            ("span", format!("{} s", rounded(self.span_seconds))),
            ("time-space demand", format!("{} VM-s", rounded(self.demand_vm_seconds))),
            ("lower bound", format!("{} VM-s", rounded(self.lower_bound_vm_seconds))),
        ];
        facts.extend(
            self.lower_bound_cost.map(|cost| ("lower bound in money", format!("{cost:.2}"))),
        );
        facts.extend(
            self.optimum_vm_seconds
                .map(|best| ("exact optimum", format!("{} VM-s", rounded(best)))),
        );
        facts
    }

    /// The column headers for [`Report::cells`].
    pub const COLUMNS: [&str; 11] = [
        "policy",
        "VM seconds",
        "ratio",
        "cost",
        "saving",
        "VMs opened",
        "peak VMs",
        "in use",
        "waiting",
        "refused",
        "guarantee",
    ];

    /// One row of the table. A cell that does not apply is empty.
    pub fn cells(&self, result: &PolicyResult) -> [String; 11] {
        let rival = self.rival().filter(|_| !result.is_model());
        let scarcest = result.utilisation.iter().max_by(|a, b| a.1.total_cmp(b.1));
        let Waiting { jobs, total_seconds, .. } = result.waiting;
        let waiting = || {
            let percent = 100.0 * jobs as f64 / self.jobs as f64;
            format!("{percent:.1}% of jobs, {:.0} s each", total_seconds / jobs as f64)
        };
        [
            Some(result.policy.to_string()),
            Some(rounded(result.vm_seconds)),
            Some(format!("{:.3}", result.shown_ratio().0)),
            result.cost.map(|cost| format!("{cost:.2}")),
            rival.map(|rival| format!("{:.1}%", 100.0 * result.saving_on(rival))),
            Some(result.vms_opened.to_string()),
            Some(result.peak_vms.to_string()),
            scarcest.map(|(name, share)| format!("{name} {:.0}%", 100.0 * share)),
            (jobs > 0).then(waiting),
            (result.refused_jobs > 0).then(|| result.refused_jobs.to_string()),
            result.guarantee.map(|most| format!("{}x", rounded(most))),
        ]
        .map(Option::unwrap_or_default)
    }

    /// What a reader needs to know about the table.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.rows().next().map(|result| {
            format!(
                "The ratio is {} over the lower bound, which no packing can beat.",
                result.shown_ratio().1
            )
        }));
        if self.rows().any(|result| result.sizing.is_some()) {
            notes.push("The lower bound and the models are for jobs as large as their requests, so measured sizing can take the ratio below 1.".into());
        }
        if let Some(rival) = self.rival() {
            notes.push(format!("Savings are against {}. {}", rival.policy, models::NOTE));
            notes.push(BASELINE_NOTE.into());
        }
        if self.rows().any(|result| result.guarantee.is_some()) {
            notes.push("A guarantee is the proven worst case against the optimum, for any trace with this μ, which is its longest job over its shortest.".into());
        }
        for result in self.rows().filter(|result| result.waiting.queued_jobs > 0) {
            let Waiting { queued_jobs, max_seconds, .. } = result.waiting;
            notes.push(format!("With {}, {queued_jobs} jobs were queued, and the longest wait was {max_seconds:.0} s.", result.policy));
        }
        if self.rows().any(|result| result.waiting.queued_jobs > 0) {
            notes.push("The lower bound is for jobs that start as they arrive, so a queue can take the ratio below 1.".into());
        }
        let moved = self.rows().filter(|result| result.moves > 0);
        let moved: Vec<_> =
            moved.map(|result| format!("{} with {}", result.moves, result.policy)).collect();
        if !moved.is_empty() {
            notes.push(format!("Jobs moved: {}.", moved.join(", ")));
        }
        for result in &self.results {
            notes.extend(result.switches.last().map(|last| {
                let (count, hours) = (result.switches.len(), last.seconds / 3600.0);
                format!("With {}, the pool switched rules {count} time(s), last after {hours:.1} hours: {}.", result.policy, last.reason)
            }));
        }
        if self.rows().any(|result| result.refused_jobs > 0) {
            notes.push("Refused jobs cost nothing here, so rows that refuse jobs look cheaper than they are, and can go below the bound.".into());
        }
        notes
    }
}

/// A result's bill as text: money if there are prices, and otherwise VM-hours.
pub(super) fn bill_in_words(result: &PolicyResult) -> String {
    result.cost.map_or_else(|| format!("{} VM-hours", hours(result.vm_seconds)), money)
}

fn rounded(value: f64) -> String {
    ((value * 100.0).round() / 100.0).to_string()
}
