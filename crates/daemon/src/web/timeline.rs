//! Open VMs and their lower bound over time, for the dashboard's chart. It is kept only in memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Name;
use parking_lot::Mutex;

use crate::Engine;

const POINTS: usize = 600;
/// The longest pause between points, with which they span a day. The pause starts at a second, and doubles whenever the
/// list of points is full.
const LONGEST_PAUSE: Duration = Duration::from_secs(144);

/// Milliseconds since the Unix epoch, open VMs, and the lower bound.
type Point = (i64, u64, u64);

#[derive(Default)]
pub(crate) struct Timeline(Mutex<BTreeMap<Name, Vec<Point>>>);

impl Timeline {
    pub(crate) async fn record(self: Arc<Self>, engine: Engine) {
        let mut pause = Duration::from_secs(1);
        while let Ok((now, pools)) = engine.run(|turn| (turn.now, turn.fleet.pools(turn.now))).await
        {
            {
                let mut all = self.0.lock();
                all.retain(|name, _| pools.iter().any(|pool| pool.spec.name == *name));
                for pool in pools {
                    let point =
                        (now.micros() / 1000, pool.usage.open_vms, pool.usage.lower_bound_vms);
                    all.entry(pool.spec.name.clone()).or_default().push(point);
                }
                if pause < LONGEST_PAUSE && all.values().any(|points| points.len() > POINTS) {
                    all.values_mut()
                        .for_each(|points| *points = points.iter().copied().step_by(2).collect());
                    pause = (2 * pause).min(LONGEST_PAUSE);
                }
                all.values_mut()
                    .for_each(|points| drop(points.drain(..points.len().saturating_sub(POINTS))));
            }
            tokio::time::sleep(pause).await;
        }
    }

    pub(super) fn of(&self, pool: &str) -> Vec<Point> {
        self.0.lock().get(pool).cloned().unwrap_or_default()
    }
}
