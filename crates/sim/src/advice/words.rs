//! The sentences and table cells of advice, which the terminal and the HTML page share.

use super::{Advice, Choice, Figures, Oversized, Requests, cheapest};
use crate::models;
use crate::words::{hours, money, percent, span};

const DAY: f64 = 86_400.0;

impl Advice {
    /// The summary: what the best choice costs, how much jobs wait with it, and what it saves.
    pub fn headline(&self) -> String {
        let (best, rival) = (self.best.rest, cheapest(&self.models));
        if self.rest_seconds < DAY {
            return format!(
                "With the best choice these jobs cost {}, for {} VM-hours, and {} of them wait. The later half of them arrived within {}, which is too short a history to choose settings by, so take the table as a rough guide.",
                money(self.whole_trace.cost),
                hours(3600.0 * self.whole_trace.vm_hours),
                percent(self.whole_trace.waiting),
                span(self.rest_seconds)
            );
        }
        let vm_hours = best.vm_hours * best.monthly_cost / best.cost.max(f64::MIN_POSITIVE);
        let waits = match best.longest_wait_seconds {
            0.0 => String::new(),
            longest => format!(
                ", for {} on average and {} at most",
                span(best.mean_wait_seconds),
                span(longest)
            ),
        };
        format!(
            "The best choice costs {} a month, for {} VM-hours, and {} of jobs wait{waits}. That is {} {}, the cheapest model of what people do instead, where {} wait.",
            money(best.monthly_cost),
            hours(3600.0 * vm_hours),
            percent(best.waiting),
            models::compared(self.saving),
            rival.description[0],
            percent(rival.rest.waiting)
        )
    }

    /// The column headers for [`Advice::rows`].
    pub const COLUMNS: [&str; 7] =
        ["", "types", "policy", "idle", "headroom", "a month", "waiting"];

    pub fn rows(&self) -> Vec<[String; 7]> {
        let choices =
            self.choices.iter().map(|it| (if *it == self.best { "best" } else { "" }, it));
        let all = choices
            .chain([("as given", &self.given)])
            .chain(self.models.iter().map(|it| ("model", it)));
        let row = |(mark, choice): (&str, &Choice)| {
            let [types, policy, idle, headroom] = choice.description.clone();
            [
                mark.into(),
                types,
                policy,
                idle,
                headroom,
                money(choice.rest.monthly_cost),
                choice.rest.waits(),
            ]
        };
        all.map(row).collect()
    }

    pub fn notes(&self) -> Vec<String> {
        let ([first, rest], limit) = (self.jobs, percent(self.max_waiting));
        let mut notes = vec![
            format!(
                "{} settings were tried on the first {first} jobs. The table is for the other {rest}, which cost {:.2} with the best, scaled from their {:.1} hours to a month of 730.",
                self.tried,
                self.best.rest.cost,
                self.rest_seconds / 3600.0
            ),
            format!(
                "On the whole trace the best costs {:.2}, and {} of jobs wait.",
                self.whole_trace.cost,
                percent(self.whole_trace.waiting)
            ),
        ];
        let chosen_on = self.best.first_half.unwrap_or(self.best.rest);
        let (waiting, with_margin) =
            (percent(chosen_on.waiting), percent(chosen_on.waiting_with_margin));
        notes.push(match chosen_on.waiting_with_margin <= self.max_waiting {
            false => format!("No setting kept waiting safely within {limit} on the first half, so the best is that with the least: {waiting}, or {with_margin} with a margin."),
            true if self.best.rest.waiting > self.max_waiting => format!("The best kept waiting safely within {limit} on the first half, but not on the rest, so the load has changed. To be safe, take a row below it."),
            true => format!("On the first half {waiting} of jobs waited. With a margin for how much that varied, it is {with_margin}, and so within {limit}."),
        });
        let is_tempting = |it: &&Choice| {
            it.rest.waiting <= self.max_waiting && it.rest.cost < 0.9 * self.best.rest.cost
        };
        if let Some(rival) = self.choices.iter().find(is_tempting) {
            let earlier = rival.first_half.unwrap_or(rival.rest);
            notes.push(format!(
                "The row that costs {} a month is within the limit here, but was passed over: on the first half {} of its jobs waited, or {} with a margin. If the later jobs are the more typical, take that row.",
                money(rival.rest.monthly_cost),
                percent(earlier.waiting),
                percent(earlier.waiting_with_margin)
            ));
        }
        if self.whole_trace.refused_jobs > 0 {
            notes.push(format!(
                "{} jobs never ran, and count as waiting. They met the pool's limits, or need more than one GPU but no whole number of them.",
                self.whole_trace.refused_jobs
            ));
        }
        if self.rest_seconds < DAY {
            notes.push("The rest spans under a day, so a month assumes that such jobs come around the clock.".into());
        }
        notes.push(models::NOTE.into());
        notes
    }
}

impl Figures {
    /// The share of jobs that waited and their mean wait, such as `4.1%, 48 s each`.
    pub(super) fn waits(&self) -> String {
        match self.mean_wait_seconds {
            0.0 => percent(self.waiting),
            mean => format!("{}, {} each", percent(self.waiting), span(mean)),
        }
    }
}

impl Requests {
    pub fn headline(&self) -> String {
        let unlisted = match self.oversized_classes - self.classes.len() {
            0 => String::new(),
            _ => format!(" The {} that matter most are listed.", self.classes.len()),
        };
        format!(
            "{} class(es) of jobs ask for more than they use. With better requests the bill would be {} it is now, and the whole trace would cost {}.{unlisted} With sizing = \"measured\" and the requests left as they are, it would be {} it is now.",
            self.oversized_classes,
            models::compared(self.saving),
            money(self.cost),
            models::compared(self.saving_if_measured),
        )
    }

    /// The column headers for [`Requests::rows`].
    pub fn columns() -> [&'static str; 6] {
        ["class", "jobs", "asks for", "uses at most", "should ask for", "saves on this trace"]
    }

    pub fn rows(&self) -> Vec<[String; 6]> {
        let row = |it: &Oversized| {
            let [asks, uses, better] =
                [&it.request, &it.most_used, &it.better_request].map(|amounts| {
                    let pair = |(name, amount): (&_, &fleetfit_core::Quantity)| {
                        format!("{name}={}", amount.readable())
                    };
                    Vec::from_iter(amounts.iter().map(pair)).join(",")
                });
            [
                it.class.to_string(),
                it.jobs.to_string(),
                asks,
                uses,
                better,
                format!("about {}", money(it.saving)),
            ]
        };
        self.classes.iter().map(row).collect()
    }
}
