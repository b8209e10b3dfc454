//! An SVG chart of each choice's cost against its share of waiting jobs.
//!
//! The axes are scaled to the choices and not to the models, which can cost many times as much.

use super::{Advice, Choice};
use crate::report::chart::{round_step, ticks};
use crate::report::html::escape;
use crate::words::money;

const SIZE: (f64, f64) = (1040.0, 360.0);
const LEFT: f64 = 72.0;
const RIGHT: f64 = 96.0;
const TOP: f64 = 24.0;
const BOTTOM: f64 = 28.0;
/// The ticks on the axis of waiting. The axis ends at the first tick that is past every choice.
const SHARES: [f64; 12] = [0.0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0];
/// Marks and labels that are closer than this would run into each other.
const LEAST_GAP: f64 = 36.0;

struct Axes {
    costs: (f64, f64),
    cost_step: f64,
    most_waiting: f64,
}

impl Axes {
    fn new(choices: &[Choice], limit: f64) -> Self {
        let costs = || choices.iter().map(|it| it.rest.monthly_cost);
        let (least, most) =
            (0.98 * costs().fold(f64::MAX, f64::min), 1.02 * costs().fold(0.01, f64::max));
        let cost_step = round_step((most - least) / 6.0);
        let waiting = choices.iter().map(|it| it.rest.waiting).fold(limit, f64::max);
        Self {
            costs: ((least / cost_step).floor() * cost_step, (most / cost_step).ceil() * cost_step),
            cost_step,
            most_waiting: SHARES.into_iter().find(|share| *share > waiting).unwrap_or(1.0),
        }
    }

    /// The x position of a share of waiting jobs. The scale is a square root, because the shares that matter are small.
    fn x(&self, share: f64) -> f64 {
        LEFT + (share / self.most_waiting).sqrt() * (SIZE.0 - LEFT - RIGHT)
    }

    fn y(&self, cost: f64) -> f64 {
        TOP + (self.costs.1 - cost) / (self.costs.1 - self.costs.0) * (SIZE.1 - TOP - BOTTOM)
    }

    /// The position of a choice, or `None` if it is off the chart.
    fn place(&self, Choice { rest, .. }: &Choice) -> Option<(f64, f64)> {
        (rest.waiting <= self.most_waiting
            && (self.costs.0..=self.costs.1).contains(&rest.monthly_cost))
        .then(|| (self.x(rest.waiting), self.y(rest.monthly_cost)))
    }

    fn draw(&self) -> String {
        let (mut svg, mut last) = (String::new(), f64::MIN);
        for cost in ticks(self.costs.1 - self.costs.0, self.cost_step).map(|it| self.costs.0 + it) {
            let (y, end, label, cost) = (self.y(cost), SIZE.0 - RIGHT, LEFT - 10.0, money(cost));
            svg += &format!(
                r#"<path class="grid" d="M{LEFT} {y:.1}H{end}"/><text x="{label}" y="{y:.1}" dy="4" text-anchor="end">{cost}</text>"#
            );
        }
        for share in SHARES.into_iter().filter(|share| *share <= self.most_waiting) {
            let (x, y, percent) = (self.x(share), SIZE.1 - 8.0, (1000.0 * share).round() / 10.0);
            if x - last >= LEAST_GAP {
                svg +=
                    &format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{percent}%</text>"#);
                last = x;
            }
        }
        svg
    }
}

impl Advice {
    pub(super) fn chart(&self) -> String {
        let axes = Axes::new(&self.choices, self.max_waiting);
        let (limit, floor) = (axes.x(self.max_waiting), SIZE.1 - BOTTOM);
        let line = self.choices.iter().filter_map(|it| axes.place(it));
        let mut svg = format!(
            r#"<svg viewBox="0 0 {} {}" role="img" aria-label="Cost against waiting">{}<path class="limit" d="M{limit:.1} {TOP}V{floor}"/><text x="{limit:.1}" y="14" text-anchor="middle">the limit</text><polyline class="policy" points="{}"/>"#,
            SIZE.0,
            SIZE.1,
            axes.draw(),
            line.map(|(x, y)| format!("{x:.1},{y:.1} ")).collect::<String>()
        );
        let choices = self.choices.iter().enumerate().map(|(at, it)| {
            (it, if *it == self.best { "policy chosen" } else { "policy" }, self.label(at))
        });
        let models = self.models.iter().map(|it| (it, "baseline", it.description[0].clone()));
        let (mut off_the_chart, mut labels) = (Vec::new(), Vec::<(f64, f64)>::new());
        for (choice, class, label) in choices.chain(models) {
            let figures = format!(
                "{} a month; waiting: {}",
                money(choice.rest.monthly_cost),
                choice.rest.waits()
            );
            let Some((x, y)) = axes.place(choice) else {
                off_the_chart.push(format!("{label} ({figures})"));
                continue;
            };
            let is_free = |y: &f64| {
                labels.iter().all(|it| (it.0 - x).abs() > LEAST_GAP || (it.1 - y).abs() > 11.0)
            };
            let label_y =
                [-10.0, 18.0, -22.0, 30.0].into_iter().map(|dy| y + dy).find(is_free).unwrap_or(y);
            labels.push((x, label_y));
            let words = escape(choice.description.join(" ").trim());
            svg += &format!(
                r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="4"><title>{words}: {figures}</title></circle><text x="{x:.1}" y="{label_y:.1}" dx="3">{label}</text>"#
            );
        }
        svg += "</svg>";
        if !off_the_chart.is_empty() {
            svg += &format!("<ul><li>Off the chart: {}.</li></ul>", off_the_chart.join(", "));
        }
        svg
    }
}
