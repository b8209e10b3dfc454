//! The behaviour that the reconciler relies on, checked for every provider.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fleetfit_core::{Epoch, Launch, Vm, VmId, VmState, VmType};
use fleetfit_provider::{Instance, InstanceState, LaunchRequest, Provider, Scope, Sighting};

pub(crate) fn scope(fleet_id: &str, pool: &str) -> Scope {
    Scope { fleet_id: fleet_id.into(), pool: pool.into() }
}

pub(crate) fn request(
    provider: &dyn Provider,
    scope: &Scope,
    number: u64,
    vm_type: &VmType,
) -> LaunchRequest {
    let vm_id = VmId { number, epoch: Epoch(0xabc) };
    LaunchRequest {
        scope: scope.clone(),
        vm_id,
        vm_type: Arc::new(vm_type.clone()),
        zone: provider.zones().first().cloned().unwrap_or_default(),
        token: format!("{vm_id}-{}-{}", scope.fleet_id, scope.pool),
    }
}

/// The fleet's record of a VM that is ready.
pub(crate) fn ready(provider_id: &str, spot: bool) -> Arc<Vm> {
    // Read as a stored record is, so that fields with defaults need not be named.
    let record = serde_json::json!({
        "id": VmId { number: 1, epoch: Epoch(0xabc) }, "pool": "a", "class": 0,
        "vm_type": VmType { spot, ..VmType::default() }, "state": VmState::Ready,
        "draining": false, "launch": Launch::Accepted(provider_id.into()), "address": "",
        "opened": 0, "reason": "",
    });
    serde_json::from_value(record).unwrap()
}

/// Waits until the scope lists exactly these VMs, all running, and returns them in that order.
pub(crate) async fn lists(
    provider: &dyn Provider,
    scope: &Scope,
    expected: &[&Instance],
) -> Vec<Instance> {
    let began = Instant::now();
    loop {
        let listed = provider.list(scope).await.unwrap();
        let running = |wanted: &&Instance| {
            let same =
                |i: &&Instance| (&i.vm_id, &i.provider_id) == (&wanted.vm_id, &wanted.provider_id);
            listed.iter().find(same).filter(|found| found.state == InstanceState::Running).cloned()
        };
        let found: Vec<_> = expected.iter().filter_map(running).collect();
        if found.len() == expected.len() && listed.len() == expected.len() {
            return found;
        }
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "expected {expected:?}, but got {listed:?}"
        );
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// `connect` makes a new provider for the same cloud, as a restarted daemon would.
pub(crate) async fn conforms<P: Provider>(connect: impl AsyncFn() -> P, vm_type: VmType) {
    let provider = connect().await;
    let (ours, other_pool, other_fleet) =
        (scope("ff-1", "a"), scope("ff-1", "b"), scope("ff-2", "a"));
    provider.check(&ours, &[Arc::new(vm_type.clone())]).await.unwrap();
    lists(&provider, &ours, &[]).await;

    // Another fleet's VM has the same id as one of ours, so only the scope tells them apart.
    let mut launched = Vec::new();
    for (scope, number) in [(&ours, 1), (&ours, 2), (&other_pool, 3), (&other_fleet, 1)] {
        let request = request(&provider, scope, number, &vm_type);
        let instance = provider.launch(&request).await.unwrap();
        assert_eq!(instance.vm_id, request.vm_id.to_string());
        assert!(!instance.provider_id.is_empty());
        launched.push(instance);
    }
    let [first, second, neighbour, foreign] = &launched[..] else { unreachable!() };
    let running = lists(&provider, &ours, &[first, second]).await;
    assert!(running.iter().all(|instance| !instance.address.is_empty()), "{running:?}");
    if provider.is_idempotent() {
        let again = provider.launch(&request(&provider, &ours, 1, &vm_type)).await.unwrap();
        assert_eq!(again.provider_id, first.provider_id);
    }

    drop(provider);
    let provider = connect().await;
    assert_eq!(lists(&provider, &ours, &[first, second]).await, running);
    let find = async || provider.find(&ours, &first.vm_id, &first.provider_id).await.unwrap();
    let can_ask = find().await != Sighting::CannotAsk;
    assert_eq!(provider.can_find().await, can_ask);
    if can_ask {
        assert_eq!(find().await, Sighting::Present(running[0].clone(), "".into()));
    }
    for _ in 0..2 {
        provider.terminate(&ours, &first.vm_id, &first.provider_id).await.unwrap();
        lists(&provider, &ours, &[second]).await;
        let found = find().await;
        assert!(!can_ask || matches!(found, Sighting::Gone(_) | Sighting::Absent), "{found:?}");
    }
    for (scope, instance) in [(&ours, second), (&other_pool, neighbour), (&other_fleet, foreign)] {
        lists(&provider, scope, &[instance]).await;
        provider.terminate(scope, &instance.vm_id, &instance.provider_id).await.unwrap();
        lists(&provider, scope, &[]).await;
    }
}
