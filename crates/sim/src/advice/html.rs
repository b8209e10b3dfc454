//! Advice as one page with no script and no outside asset.

use super::{Advice, Choice, money, percent};
use crate::report::chart::{round_step, ticks};
use crate::report::html::escape;

const SIZE: (f64, f64) = (1040.0, 360.0);
const LEFT: f64 = 72.0;
const RIGHT: f64 = 96.0;
const TOP: f64 = 20.0;
const BOTTOM: f64 = 28.0;
const SHARES: [f64; 9] = [0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0];

impl Advice {
    /// `title` names the trace.
    pub fn to_html(&self, title: &str) -> String {
        let cells = |tag, cells: &[String]| {
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
        };
        let rows = self.rows().into_iter().map(|row| {
            let class = if row[0] == "best" { "chosen" } else { "" };
            format!(r#"<tr class="{class}">{}</tr>"#, cells("td", &row))
        });
        format!(
            include_str!("page.html"),
            style = include_str!("../report/page.css"),
            title = escape(title),
            headline = escape(&self.headline()),
            chart = self.chart(),
            table = format_args!(
                "<tr>{}</tr>{}",
                cells("th", &Self::COLUMNS.map(Into::into)),
                rows.collect::<String>()
            ),
            notes = cells("li", &[self.notes(), self.notices.lines()].concat()),
            settings = escape(&self.settings),
        )
    }

    fn chart(&self) -> String {
        let costs = || self.choices.iter().chain(&self.models).map(|it| it.rest.monthly_cost);
        let most = costs().fold(0.01, f64::max);
        let step = round_step(most / 5.0);
        let most = (most / step).ceil() * step;
        // By its square root, since the shares that matter are small.
        let x = |share: f64| LEFT + share.sqrt() * (SIZE.0 - LEFT - RIGHT);
        let y = |cost: f64| TOP + (1.0 - cost / most) * (SIZE.1 - TOP - BOTTOM);
        let at = |it: &Choice| (x(it.rest.waiting), y(it.rest.monthly_cost));

        let mut svg = format!(
            r#"<svg viewBox="0 0 {} {}" role="img" aria-label="Cost against waiting">"#,
            SIZE.0, SIZE.1
        );
        for cost in ticks(most, step) {
            let (y, end, label) = (y(cost), x(1.0), LEFT - 10.0);
            svg += &format!(
                r#"<path class="grid" d="M{LEFT} {y:.1}H{end}"/><text x="{label}" y="{y:.1}" dy="4" text-anchor="end">{cost}</text>"#
            );
        }
        for share in SHARES {
            let (x, y, percent) = (x(share), SIZE.1 - 8.0, 100.0 * share);
            svg +=
                &format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{percent:.0}%</text>"#);
        }
        let limit = x(self.max_waiting);
        svg += &format!(
            r#"<path class="limit" d="M{limit:.1} {TOP}V{}"/><text x="{limit:.1}" y="12" text-anchor="middle">the limit</text>"#,
            y(0.0)
        );
        let line: String =
            self.choices.iter().map(at).map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        svg += &format!(r#"<polyline class="policy" points="{line}"/>"#);
        for choice in self.choices.iter().chain(&self.models) {
            let (class, label, below) = match choice.first_half {
                None => ("baseline", choice.description[0].as_str(), -8),
                _ if *choice == self.best => ("policy chosen", "best", 20),
                _ => ("policy", "", 0),
            };
            let ((x, y), words) = (at(choice), escape(choice.description.join(" ").trim()));
            let (cost, waiting) = (money(choice.rest.monthly_cost), percent(choice.rest.waiting));
            svg += &format!(
                r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="4"><title>{words}: {cost}, {waiting}</title></circle><text x="{x:.1}" y="{y:.1}" dx="8" dy="{below}">{label}</text>"#
            );
        }
        svg + "</svg>"
    }
}
