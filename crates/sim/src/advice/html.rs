//! Renders advice as one HTML page, with no script and no external asset.

use super::{Advice, Requests};
use crate::report::html::escape;

impl Advice {
    /// Renders the advice as an HTML page. `title` names the trace.
    pub fn to_html(&self, title: &str) -> String {
        let rows = self.rows().into_iter().enumerate().map(|(at, mut row)| {
            let class = if row[0] == "best" { "chosen" } else { "" };
            if at < self.choices.len() {
                row[0] = self.label(at);
            }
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
                cells("th", &Self::COLUMNS),
                rows.collect::<String>()
            ),
            requests = self.requests.as_ref().map(section).unwrap_or_default(),
            notes = cells("li", &[self.notes(), self.notices.lines()].concat()),
            settings = escape(&self.settings),
        )
    }

    /// The label that the table and the chart both give to the choice at this index.
    pub(super) fn label(&self, at: usize) -> String {
        format!("{}{}", at + 1, if self.choices[at] == self.best { ", best" } else { "" })
    }
}

fn section(requests: &Requests) -> String {
    let rows = requests.rows().into_iter().map(|row| format!("<tr>{}</tr>", cells("td", &row)));
    format!(
        r#"<h2>Jobs that ask for too much</h2><p>{}</p><div class="wide"><table><tr>{}</tr>{}</table></div>"#,
        escape(&requests.headline()),
        cells("th", &Requests::columns()),
        rows.collect::<String>()
    )
}

fn cells(tag: &str, texts: &[impl AsRef<str>]) -> String {
    texts.iter().map(|text| format!("<{tag}>{}</{tag}>", escape(text.as_ref()))).collect()
}
