//! `GetCosts`: who spent what.

use fleetfit_core::{CostQuery, CostRows, Timestamp};
use fleetfit_proto::{current, message};

use super::{Api, ApiError, wire};
use crate::access::Caller;

impl Api {
    pub(crate) async fn costs(
        &self,
        caller: &Caller,
        request: current::GetCostsRequest,
    ) -> Result<current::GetCostsResponse, ApiError> {
        let query = message!(CostQuery {
            by: request.by.parse()?,
            since: request.since.map(time),
            until: request.until.map(time),
            team: caller.has_team().then(|| caller.team().clone()),
            spread_idle: request.spread_idle,
            daily: request.daily,
        });
        let (statement, _) = self.call(|turn| Ok(turn.fleet.statement(turn.now))).await?;
        let labels = statement.labels().iter().map(ToString::to_string).collect();
        // A year of days takes too long to add up on a thread that serves other calls.
        let costs = crate::aside::compute(true, move || statement.report(&query)).await?;
        let day = |(start, it): &(Timestamp, CostRows)| {
            message!(current::CostDay {
                start_time: Some(wire::time(*start)),
                rows: rows(it),
                idle: it.idle,
                total: it.total
            })
        };
        Ok(message!(current::GetCostsResponse {
            rows: rows(&costs.all),
            idle: costs.all.idle,
            total: costs.all.total,
            since: Some(wire::time(costs.since)),
            until: Some(wire::time(costs.until)),
            days: costs.days.iter().map(day).collect(),
            labels,
        }))
    }
}

fn rows(all: &CostRows) -> Vec<current::CostRow> {
    all.rows
        .iter()
        .map(|(name, cost)| message!(current::CostRow { name: name.to_string(), cost: *cost }))
        .collect()
}

/// Converts a time from the wire, clamped to the years 1970 to 9999. Nothing was spent earlier, and a later date could
/// not be shown.
fn time(time: prost_types::Timestamp) -> Timestamp {
    Timestamp::from_micros(
        time.seconds.clamp(0, 253_402_000_000) * 1_000_000 + i64::from(time.nanos / 1000),
    )
}
