//! Keeps the prices of a pool's spot types current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::VmType;
use tokio::time::{Instant, sleep};

use crate::Unavailable;
use crate::reconciler::Shared;

/// How often the pool's VM types are checked. A reload may bring new spot types, whose prices are then asked for.
const LOOK_EVERY: Duration = Duration::from_secs(5);

pub(crate) async fn follow(shared: &Shared) -> Result<(), Unavailable> {
    let (Shared { engine, calls, .. }, interval) =
        (shared, shared.calls.tuning.spot_price_interval);
    if interval.is_zero() {
        let pool = calls.scope.pool.clone();
        engine.run(move |turn| turn.fleet.forget_spot_prices(&pool, turn.now)).await?;
        return std::future::pending().await;
    }
    let (mut prices, mut asked_about, mut due) =
        (Arc::new(BTreeMap::new()), Vec::new(), Instant::now());
    loop {
        let pool = calls.scope.pool.clone();
        let spec =
            engine.run(move |turn| turn.fleet.pool(&pool, turn.now).ok().map(|it| it.spec)).await?;
        // Skip a pool that has no prices. A price for only its spot types would make the other types look free.
        let all = spec.iter().filter(|spec| spec.is_priced()).flat_map(|spec| &spec.vm_types);
        let types: Vec<_> = all.filter(|vm_type| vm_type.spot).cloned().collect();
        let machines: Vec<_> =
            types.iter().map(|it| VmType { price: Default::default(), ..(**it).clone() }).collect();
        if machines != asked_about {
            (prices, asked_about, due) = (Arc::default(), machines, Instant::now());
        }
        if due <= Instant::now() && !types.is_empty() {
            let answer = calls.spot_prices(&types).await;
            due = Instant::now() + if answer.is_ok() { interval } else { interval / 4 };
            prices = answer.map_or(prices, Arc::new);
        }
        if types.iter().any(|it| prices.get(&it.name).is_some_and(|price| *price != it.price)) {
            tracing::info!(prices = ?prices.iter().map(|(name, price)| (name, price.as_f64())).collect::<BTreeMap<_, _>>(), "new spot prices");
        }
        // Record a price even if it equals the one in the settings, so that it survives a change to the settings.
        if !prices.is_empty() {
            let (pool, prices) = (calls.scope.pool.clone(), prices.clone());
            engine.run(move |turn| turn.fleet.set_spot_prices(&pool, &prices, turn.now)).await?;
        }
        sleep(LOOK_EVERY.min(interval)).await;
    }
}
