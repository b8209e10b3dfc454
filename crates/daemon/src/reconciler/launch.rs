//! Starting a VM: the launch call, settling an unknown outcome, and the wait until it is ready.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fleetfit_core::{Launch, Name, Vm, VmState};
use fleetfit_provider::{Error, ErrorKind, Instance, InstanceState};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::listing::Absence;
use super::tender::{Step, Tender};

/// Times that an idempotent launch is repeated before only listings are left to settle it.
const MAX_REPLAYS: u32 = 5;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

impl Tender {
    pub(super) async fn launch(&mut self, vm: &Vm) -> Step {
        let shared = self.shared.clone();
        let (calls, zones, vm_type) = (&shared.calls, &shared.zones, &vm.vm_type.name);
        if let Some(instance) = self.already_there(vm).await {
            self.report(|fleet, id, now| fleet.begin_launch(id, Name::default(), now)).await?;
            return self.accept(instance).await;
        }
        let brakes = zones.brakes(vm_type);
        let give_up = self.instant(vm.opened + calls.tuning.start_timeout);
        let turn = self.while_open(async {
            brakes.starts.pass(give_up, |n| calls.backoff(n)).await?;
            brakes.launches.pass(give_up, |n| calls.backoff(n)).await?;
            Ok::<_, Name>(calls.launch_turn().await)
        });
        let turn = match turn.await {
            None => return self.refresh().await,
            Some(Err(cause)) => return self.give_up(cause.into()).await,
            Some(Ok(turn)) => turn,
        };

        let zone = zones.pick(vm_type);
        let chosen = zone.clone();
        let vm =
            match self.report(move |fleet, id, now| fleet.begin_launch(id, chosen, now)).await? {
                Some(vm) if vm.launch == Launch::Unknown => vm,
                other => return Ok(other),
            };
        self.launched = Instant::now();
        match calls.launch(turn, &vm).await {
            Ok(instance) => {
                zones.restock(vm_type, &zone);
                brakes.launches.succeeded();
                self.accept(instance).await
            }
            Err(error) => self.launch_failed(&vm, &zone, error).await,
        }
    }

    /// A VM that an earlier run opened is looked for first. If the store is an old copy, that run
    /// may have gone on to launch it, and it must not be taken for a duplicate.
    async fn already_there(&self, vm: &Vm) -> Option<Instance> {
        if vm.id.epoch == self.shared.engine.epoch {
            return None;
        }
        // Two listings, since one can be short.
        let first = self.while_open(self.shared.listings.after(0)).await?;
        let second = self.while_open(self.shared.listings.after(1)).await?;
        second.best_of(self.id).or(first.best_of(self.id)).cloned()
    }

    async fn launch_failed(&self, vm: &Vm, zone: &Name, Error { kind, message }: Error) -> Step {
        let (calls, zones, vm_type) = (&self.shared.calls, &self.shared.zones, &vm.vm_type.name);
        let sold_out = kind == ErrorKind::NoCapacity && zones.run_out(vm_type, zone);
        // Another zone is tried at once, and throttling has slowed the pacer already.
        if sold_out || matches!(kind, ErrorKind::Invalid | ErrorKind::Unknown) {
            zones
                .brakes(vm_type)
                .launches
                .failed(Some(self.launched), &message, |n| calls.backoff(n));
        }
        let outcome = if kind == ErrorKind::Unknown { Launch::Unknown } else { Launch::Pending };
        let retry_after = calls.tuning.capacity_retry;
        self.report(move |fleet, id, now| {
            fleet.launch_failed(id, outcome, &message, now);
            if sold_out {
                fleet.out_of_capacity(id, retry_after, now);
            } else if kind == ErrorKind::Invalid {
                fleet.start_failed(id, &message, now);
            }
        })
        .await
    }

    /// Finds out whether a launch made a VM. Nothing else is launched for it until that is known.
    pub(super) async fn settle(&mut self, vm: &Vm) -> Step {
        let shared = self.shared.clone();
        let (calls, brakes) = (&shared.calls, shared.zones.brakes(&vm.vm_type.name));
        let (mut looked, mut absence) = (Instant::now(), Absence::default());
        let (mut replays, mut next_replay) = (0, looked);
        while absence.listings < 2 || absence.span < calls.tuning.visibility_timeout {
            let listing = shared.listings.next(&mut looked).await;
            let mut found = listing.best_of(self.id).cloned();
            self.listed = found.is_some();
            absence.note(&listing, self.listed);
            if found.is_none()
                && calls.provider.is_idempotent()
                && vm.state == VmState::Starting
                && replays < MAX_REPLAYS
                && next_replay <= looked
                && let Some(turn) = self.while_open(calls.launch_turn()).await
            {
                // The same token either makes the VM or names it. An error settles nothing, and if it
                // leaves this call's outcome unknown too, the looking starts over.
                match calls.launch(turn, vm).await {
                    Ok(instance) => found = Some(instance),
                    Err(error) if error.kind == ErrorKind::Unknown => {
                        (looked, absence) = (Instant::now(), Absence::default())
                    }
                    Err(_) => {}
                }
                replays += 1;
                next_replay = Instant::now() + calls.backoff(replays);
            }
            if let Some(instance) = found {
                brakes.launches.succeeded();
                return self.accept(instance).await;
            }
        }
        // If it does turn up later, it is a duplicate or an orphan, and the review stops it.
        let reason = match vm.reason.as_str() {
            "" => "a launch was interrupted, and no VM came of it".into(),
            cause => Name::new(cause),
        };
        self.report(move |fleet, id, now| fleet.launch_failed(id, Launch::Pending, &reason, now))
            .await
    }

    async fn accept(&mut self, instance: Instance) -> Step {
        let provider_id = instance.provider_id.clone();
        self.sighting = Some(instance);
        self.report(move |fleet, id, now| fleet.launch_accepted(id, provider_id, now)).await
    }

    pub(super) async fn await_ready(&mut self, vm: &Vm, provider_id: &Name) -> Step {
        let shared = self.shared.clone();
        let (calls, brakes) = (&shared.calls, shared.zones.brakes(&vm.vm_type.name));
        let limit = calls.tuning.start_timeout;
        let deadline = self.instant(vm.billed_from().unwrap_or(vm.opened) + limit);
        let (mut looked, mut problem) = (self.launched, String::new());
        loop {
            if let Some(Instance { state: InstanceState::Running, address, .. }) =
                self.sighting.take()
            {
                let Err(cause) = probe(&address, calls.tuning.ready_port).await else {
                    brakes.starts.succeeded();
                    return self
                        .report(move |fleet, id, now| fleet.vm_ready(id, address, now))
                        .await;
                };
                problem = format!(": {cause}");
            }
            // Only a listing can show that the time is up. While listings fail, the VM may be fine.
            if looked > deadline {
                let reason =
                    format!("the VM was not ready within {limit:?} of its launch{problem}");
                brakes.starts.failed(None, &reason, |n| calls.backoff(n));
                return self.give_up(reason).await;
            }
            let Some(listing) = self.while_open(shared.listings.next(&mut looked)).await else {
                let vm = self.refresh().await?;
                if vm.is_none() {
                    let reason = "VMs are disappearing before they are ready";
                    brakes.starts.failed(None, reason, |n| calls.backoff(n));
                }
                return Ok(vm);
            };
            self.sighting = listing.find(self.id, provider_id).cloned();
            self.listed |= self.sighting.is_some();
        }
    }

    async fn give_up(&self, reason: String) -> Step {
        tracing::warn!(vm = %self.id, %reason, "giving up on a VM");
        self.report(move |fleet, id, now| fleet.start_failed(id, &reason, now)).await
    }
}

/// Connects to `port` at the address. An address that has a port of its own, as one forwarded to a
/// local VM does, is used whole.
async fn probe(address: &str, port: Option<u16>) -> Result<(), String> {
    let Some(port) = port else { return Ok(()) };
    let target = match address.parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, port).to_string(),
        Err(_) if address.is_empty() => return Err("it has no address to probe".into()),
        Err(_) if address.contains(':') => address.into(),
        Err(_) => format!("{address}:{port}"),
    };
    match timeout(PROBE_TIMEOUT, TcpStream::connect(&target)).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(cause)) => Err(format!("probing {target:?} gave: {cause}")),
        Err(_) => Err(format!("probing {target:?} timed out")),
    }
}
