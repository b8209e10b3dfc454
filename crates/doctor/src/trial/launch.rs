//! The steps of a trial that call the provider: launching the VM, and finding it again.

use std::time::Duration;

use fleetfit_core::Name;
use fleetfit_provider::exam::{Answer, Finding};
use fleetfit_provider::{ErrorKind, Instance, InstanceState, Result, Sighting};
use tokio::time::{Instant, sleep};

use super::{UnderWay, interrupted};
use crate::report::{span, within};

/// The most attempts at a launch that is throttled, or whose reply is lost.
const TRIES: u32 = 3;
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const NOT_FLEETFITS: &str = "a daemon would lose track of VMs like this, so do not use the pool, and report it to fleetfit's makers";

impl UnderWay<'_> {
    /// Launches the VM, and then repeats the launch to check that it gives the same VM. Returns `None` if either step
    /// fails. No further launch is requested once the user has interrupted.
    pub(super) async fn launch_twice(
        &mut self,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Option<Instance> {
        let trial = self.trial;
        let vm = trial.step("launch", self.launch_anywhere(is_interrupted)).await?;
        if is_interrupted() {
            return Some(vm);
        }
        trial.aside("repeat", self.repeat(&vm)).await.and(Some(vm))
    }

    async fn launch_anywhere(
        &mut self,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Answer<(Instance, String)> {
        let mut zones = self.provider.zones().into_iter().peekable();
        loop {
            self.request.zone = zones.next().unwrap_or_default();
            self.request.token =
                format!("{}-{:016x}", self.request.scope.pool, rand::random::<u64>());
            match self.launch().await {
                Ok(vm) => {
                    let said = format!("{} was launched", vm.provider_id);
                    return Ok((vm, said));
                }
                Err(_) if is_interrupted() => return Err(interrupted()),
                Err(error) if error.kind == ErrorKind::NoCapacity && zones.peek().is_some() => {
                    self.trial.report.note(&format!(
                        "trying the next zone, since in {} {error}",
                        self.request.zone
                    ));
                }
                Err(error) if error.kind != ErrorKind::Invalid && !error.message.contains("; ") => {
                    return Err(Finding::failed(
                        error,
                        "try again later, or give --type another of the pool's types",
                    ));
                }
                Err(error) => return Err(Finding::of_problem(&error.message)),
            }
        }
    }

    async fn launch(&mut self) -> Result<Instance> {
        let (limit, mut is_in_doubt) = (self.trial.pool.tuning.call_timeout, false);
        for tries in 1.. {
            self.record.note_asking().map_err(|problem| ErrorKind::Invalid.error(problem))?;
            let error = match within(limit, self.provider.launch(&self.request)).await {
                Ok(vm) => {
                    self.record.note_vm(&vm.provider_id);
                    return Ok(vm);
                }
                Err(error) => error,
            };
            is_in_doubt |= error.kind == ErrorKind::Unknown;
            let may_repeat = error.kind == ErrorKind::Throttled
                || error.kind == ErrorKind::Unknown && self.provider.is_idempotent();
            if !may_repeat || tries == TRIES {
                if is_in_doubt {
                    return Err(ErrorKind::Unknown.error(error));
                }
                self.record.note_refusal();
                return Err(error);
            }
            sleep(self.pause()).await;
        }
        unreachable!("the tries have an end")
    }

    async fn repeat(&mut self, first: &Instance) -> Finding {
        if !self.provider.is_idempotent() {
            return Finding::cannot_tell(
                "this provider does not promise that, so a daemon looks for a VM before it repeats a launch",
            );
        }
        match self.launch().await {
            Ok(again) if again.provider_id == first.provider_id => {
                Finding::passed("the same launch gave the same VM")
            }
            Ok(again) => Finding::failed(
                format!("the same launch made a second VM, {}", again.provider_id),
                NOT_FLEETFITS,
            ),
            Err(error) => {
                Finding::of_problem(&format!("the same launch failed the second time: {error}"))
            }
        }
    }

    /// Waits until a listing shows this VM running and shows no other VM, and returns the VM's address.
    pub(super) async fn wait_for_listing(&self, id: &Name) -> Answer<(Name, String)> {
        let (tuning, began) = (&self.trial.pool.tuning, Instant::now());
        loop {
            let why = match within(tuning.call_timeout, self.provider.list(&self.request.scope))
                .await
            {
                Ok(listed) => match &listed[..] {
                    [vm] if vm.provider_id == *id && vm.state == InstanceState::Running => {
                        return Ok((
                            vm.address.clone(),
                            format!("a listing shows one VM, running at {}", vm.address),
                        ));
                    }
                    [vm] if vm.provider_id == *id && vm.state == InstanceState::Starting => {
                        "it is still starting, or has no address".into()
                    }
                    _ if listed.iter().any(|it| it.provider_id != *id) => {
                        return Err(Finding::failed(
                            format!("a listing shows {} VM(s), and not just {id}", listed.len()),
                            NOT_FLEETFITS,
                        ));
                    }
                    _ => {
                        self.check_for_an_end(id, !listed.is_empty(), began).await?;
                        "no listing shows it".into()
                    }
                },
                Err(error) if error.kind == ErrorKind::Invalid => {
                    return Err(Finding::of_problem(&error.message));
                }
                Err(error) => error.message,
            };
            if began.elapsed() > tuning.start_timeout {
                let detail =
                    format!("the VM was not ready after {}: {why}", span(tuning.start_timeout));
                return Err(Finding::failed(
                    detail,
                    "check its image and its network, or raise start_timeout",
                ));
            }
            sleep(self.pause()).await;
        }
    }

    /// Fails if the VM has ended. This is called when a listing omits the VM or shows it as stopping.
    async fn check_for_an_end(&self, id: &str, is_stopping: bool, began: Instant) -> Answer<()> {
        let why = match self.sighting(id).await {
            Ok(Sighting::Gone(why)) => why,
            Ok(Sighting::Present(vm, why)) if vm.state == InstanceState::Stopping => why,
            Ok(Sighting::Present(..)) => return Ok(()),
            _ if is_stopping
                || began.elapsed() > self.trial.pool.tuning.visibility_timeout + LONGEST_PAUSE =>
            {
                Name::default()
            }
            _ => return Ok(()),
        };
        let why = if why.is_empty() { "the cloud does not say why" } else { &why };
        Err(Finding::failed(
            format!("the VM ended before it was ready: {why}"),
            "check its image and its disk, or try another --type",
        ))
    }

    pub(super) async fn find(&self, id: &str) -> Finding {
        let began = Instant::now();
        loop {
            return match self.sighting(id).await {
                Ok(Sighting::Present(..)) => Finding::passed("the cloud finds it by its id"),
                Ok(Sighting::CannotAsk) => Finding::cannot_tell("this provider has only listings"),
                Ok(Sighting::Absent)
                    if began.elapsed() < self.trial.pool.tuning.visibility_timeout =>
                {
                    sleep(self.pause()).await;
                    continue;
                }
                Ok(_) => Finding::failed(
                    "the cloud lists it, but does not find it by its id",
                    NOT_FLEETFITS,
                ),
                Err(error) => Finding::of_problem(&error.message),
            };
        }
    }

    pub(super) async fn wait_for_port(&self, address: &str, port: u16) -> Answer<((), String)> {
        let (limit, began) = (self.trial.pool.tuning.start_timeout, Instant::now());
        while let Err(why) = self.provider.probe(address, port).await {
            if began.elapsed() > limit {
                let detail =
                    format!("ready_port {port} did not answer within {}: {why}", span(limit));
                return Err(Finding::failed(
                    detail,
                    "check that the image starts its service, and that the firewall allows it",
                ));
            }
            sleep(self.pause()).await;
        }
        Ok(((), format!("ready_port {port} answers")))
    }

    async fn sighting(&self, id: &str) -> Result<Sighting> {
        let (scope, vm_id) = (&self.request.scope, self.request.vm_id.to_string());
        within(self.trial.pool.tuning.call_timeout, self.provider.find(scope, &vm_id, id)).await
    }

    fn pause(&self) -> Duration {
        self.trial.pool.tuning.poll_interval.min(LONGEST_PAUSE)
    }
}
