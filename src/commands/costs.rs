use fleetfit_proto::{current, message};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::client::Connection;
use crate::output::{Output, money, plain, say, table, time};

#[derive(clap::Args)]
#[command(after_help = "\
Costs are recorded by the day, in UTC, and every day that overlaps the range counts in full.

Examples:
  fleetfit costs --since 7d
  fleetfit costs --by label:project --since 2026-11-01 --until 2026-12-01 --spread-idle --csv")]
pub(crate) struct Args {
    /// What to group the costs by: team, pool, vm-type or label:KEY
    #[arg(long, default_value = "team")]
    by: String,
    /// Count from this date, such as 2026-11-01, or from this long ago, such as 7d [default: the oldest day on record]
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    since: Option<jiff::Timestamp>,
    /// Count up to the beginning of this date, or up to this long ago [default: now]
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    until: Option<jiff::Timestamp>,
    /// Share the idle cost (VM capacity that no job held) among the rows, in proportion to their costs in each pool
    #[arg(long)]
    spread_idle: bool,
    /// Print CSV, which has a row for the idle cost but none for the total
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let [since, until] = [self.since, self.until].map(|it| {
            it.map(|time| prost_types::Timestamp {
                seconds: time.as_second(),
                nanos: time.subsec_nanosecond(),
            })
        });
        let request = message!(current::GetCostsRequest {
            by: self.by.clone(),
            since,
            until,
            spread_idle: self.spread_idle
        });
        let costs = self.connection.open().await?.fleet.get_costs(request).await?.into_inner();
        match self.csv {
            true => Ok(say(csv(&costs))?),
            false => self
                .output
                .print(&costs, |costs| describe(costs, self.by.trim_start_matches("label:"))),
        }
    }
}

fn moment(text: &str) -> Result<jiff::Timestamp, &'static str> {
    let ago = || jiff::Timestamp::now().checked_sub(humantime::parse_duration(text).ok()?).ok();
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let moment = text.parse().ok().or_else(in_utc).or_else(ago);
    moment.ok_or("give a date such as 2026-11-01, or a time ago with its unit, such as 7d")
}

/// Returns the name and cost of each row, followed by the idle cost unless that is zero.
fn parts(costs: &current::GetCostsResponse) -> impl Iterator<Item = (&str, f64)> {
    let idle = Some(("idle", costs.idle)).filter(|(_, cost)| *cost != 0.0);
    costs.rows.iter().map(|row| (row.name.as_str(), row.cost)).chain(idle)
}

fn describe(costs: &current::GetCostsResponse, by: &str) -> String {
    let [since, until] =
        [costs.since, costs.until].map(|it| time(it).unwrap_or_default().strftime("%F %R"));
    let range = format!("from {since} to {until} UTC");
    if parts(costs).next().is_none() {
        return "nothing was spent on those days".into();
    }
    let row = |(name, cost): (&str, f64)| {
        [name.into(), money(cost), format!("{:.1}%", 100.0 * cost / costs.total)]
    };
    let rows = parts(costs).chain([("total", costs.total)]).map(row);
    format!("{range}\n\n{}", table([&plain(&by.to_uppercase()), "COST", "SHARE"], rows))
}

fn csv(costs: &current::GetCostsResponse) -> String {
    let lines = parts(costs).map(|(name, cost)| format!("\n{},{cost:.9}", cell(name)));
    format!("name,cost{}", String::from_iter(lines))
}

/// Escapes text as a CSV cell. A spreadsheet would run a cell that looks like a formula, so such a cell gets a leading
/// apostrophe.
fn cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let text = format!("{guard}{}", plain(text));
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_stays_one_cell_of_text() {
        let cells = ["red", "=1+1", " @x", "a,\"b\"", "x;=1", "a\nb"].map(cell);
        assert_eq!(cells, ["red", "'=1+1", "' @x", "\"a,\"\"b\"\"\"", "\"x;=1\"", "a\\nb"]);
    }

    #[test]
    fn a_moment_is_a_date_a_time_or_a_while_ago() {
        assert_eq!(moment("1970-01-02").unwrap().as_second(), 86_400);
        assert_eq!(moment("1970-01-02T01:00:00+01:00").unwrap().as_second(), 86_400);
        assert_eq!(moment("7d").unwrap().duration_until(jiff::Timestamp::now()).as_hours(), 168);
        assert!(["7", "last week", "2026-13-01"].iter().all(|it| moment(it).is_err()));
    }
}
