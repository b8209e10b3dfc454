//! Renders a report as one HTML page, with no script and no external asset.

use super::chart::{Axes, class};
use super::words::bill_in_words;
use super::{Report, bill, cheapest};

impl Report {
    /// Renders the report as an HTML page. `title` names the trace.
    pub fn to_html(&self, title: &str) -> String {
        let charted: Vec<_> = cheapest(&self.results).into_iter().chain(self.rival()).collect();
        let facts = self
            .facts()
            .into_iter()
            .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{}</dd></div>", escape(&value)));
        let notes = self.notes().into_iter().chain(self.notices.lines());
        let notes = notes.map(|note| format!("<li>{}</li>", escape(&note)));
        let small = Axes::new(self.rows(), self.extent, (340.0, 150.0));
        let figures = self.rows().map(|result| {
            let (policy, bill) = (&result.policy, bill_in_words(result));
            let caption = format!("<figcaption>{policy} <span>{bill}</span></figcaption>");
            format!("<figure>{caption}{}</figure>", small.draw(&[result]))
        });
        let keys = charted.iter().map(|result| {
            format!(r#"<span class="key {}">{}</span>"#, class(result), result.policy)
        });
        format!(
            include_str!("page.html"),
            style = include_str!("page.css"),
            title = escape(title),
            headline = escape(&self.headline()),
            facts = facts.collect::<String>(),
            keys = keys.collect::<String>(),
            chart = Axes::new(charted.iter().copied(), self.extent, (1040.0, 300.0)).draw(&charted),
            table = self.table(),
            notes = notes.collect::<String>(),
            figures = figures.collect::<String>(),
        )
    }

    fn table(&self) -> String {
        let rows: Vec<_> = self.rows().map(|result| (result, self.cells(result))).collect();
        let shown = || {
            (0..Self::COLUMNS.len())
                .filter(|at| rows.iter().any(|(_, cells)| !cells[*at].is_empty()))
        };
        let most = self.rows().map(bill).fold(f64::MIN_POSITIVE, f64::max);
        let mut html = String::from("<tr>");
        html.extend(shown().map(|at| format!("<th>{}</th>", Self::COLUMNS[at])));
        html += r#"<th colspan="2" class="bar">bill</th></tr>"#;
        for (result, cells) in &rows {
            html += "<tr>";
            html.extend(shown().map(|at| format!("<td>{}</td>", escape(&cells[at]))));
            let width = 100.0 * bill(result) / most;
            html += &format!(
                r#"<td class="bar"><i class="{}" style="width:{width:.1}%"></i></td><td>{}</td></tr>"#,
                class(result),
                bill_in_words(result)
            );
        }
        html
    }
}

pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
