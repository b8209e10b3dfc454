//! `FleetService`: the calls that operators make.

use fleetfit_core::{Name, PoolStatus, Refusal, VmId};
use fleetfit_proto::current;
use fleetfit_proto::current::server::fleet_service_server::FleetService;
use fleetfit_proto::message;
use tonic::{Request, Response};

use super::page::Page;
use super::{Api, ApiError, Reply, Target, backup, teams, wire};
use crate::Turn;
use crate::access::Caller;

/// A *stray* is an instance that may be running but is none of the pool's VMs. Its position in a listing is its serial
/// plus this, so that strays come after every VM.
const STRAYS: u64 = 1 << 63;
/// One page of a team's VMs looks at about this many jobs, which bounds how long it occupies the engine.
const SEARCHED_JOBS: u64 = 8192;

#[tonic::async_trait]
impl FleetService for Api {
    async fn get_fleet(
        &self,
        call: Request<current::GetFleetRequest>,
    ) -> Reply<current::GetFleetResponse> {
        Ok(Response::new(self.fleet_status(&Caller::of(&call)).await?))
    }

    async fn get_costs(
        &self,
        call: Request<current::GetCostsRequest>,
    ) -> Reply<current::GetCostsResponse> {
        let (caller, request) = Caller::split(call);
        Ok(Response::new(self.costs(&caller, request).await?))
    }

    type BackupStream = backup::Stream;

    async fn backup(&self, _: Request<current::BackupRequest>) -> Reply<backup::Stream> {
        Ok(done("the fleet", false, backup::start(self).await?))
    }

    async fn get_vm(&self, call: Request<current::GetVmRequest>) -> Reply<current::GetVmResponse> {
        let (caller, current::GetVmRequest { vm_id: id, .. }) = Caller::split(call);
        let find = self.call(move |turn| {
            match id.parse().and_then(|id| teams::vm_for(&caller, turn.fleet, id)) {
                Ok(view) => Ok(wire::vm(&view)),
                Err(unknown) if caller.has_team() => Err(unknown),
                Err(unknown) => {
                    turn.fleet.strays_of(&id).first().map(|it| wire::stray(it)).ok_or(unknown)
                }
            }
        });
        let (vm, _) = find.await?;
        Ok(Response::new(message!(current::GetVmResponse { vm: Some(vm) })))
    }

    async fn list_vms(
        &self,
        call: Request<current::ListVmsRequest>,
    ) -> Reply<current::ListVmsResponse> {
        let (caller, current::ListVmsRequest { page_size, page_token, pool, .. }) =
            Caller::split(call);
        let page = Page::parse(page_size, &page_token, format!("vms {pool}"))?;
        if caller.has_team() {
            return Ok(Response::new(self.vms_of_team(caller, pool.into(), page).await?));
        }
        let (pool, after, most) = (Name::from(pool), page.after, page.to_fetch());
        let list = self.call(move |turn| {
            let vms = turn.fleet.list_vms(&pool, after, most)?;
            let strays = match most - vms.len() {
                0 => Vec::new(),
                room => turn.fleet.list_strays(&pool, after.saturating_sub(STRAYS), room)?,
            };
            Ok((vms, strays))
        });
        let ((vms, strays), revision) = list.await?;
        let vms = vms.iter().map(|view| (view.vm.id.number, wire::vm(view)));
        let strays = strays.iter().map(|stray| (STRAYS + stray.serial, wire::stray(stray)));
        let (vms, next_page_token) = page.fill(vms.chain(strays));
        Ok(Response::new(message!(current::ListVmsResponse { vms, next_page_token, revision })))
    }

    async fn drain_vm(
        &self,
        call: Request<current::DrainVmRequest>,
    ) -> Reply<current::DrainVmResponse> {
        let id: VmId = call.get_ref().vm_id.parse().map_err(ApiError::from)?;
        let vm = wire::vm(&self.call(move |turn| turn.fleet.drain_vm(id, turn.now)).await?.0);
        Ok(done(&id.to_string(), false, message!(current::DrainVmResponse { vm: Some(vm) })))
    }

    async fn close_vm(
        &self,
        call: Request<current::CloseVmRequest>,
    ) -> Reply<current::CloseVmResponse> {
        let current::CloseVmRequest { vm_id, force, .. } = call.into_inner();
        let close =
            self.call(move |turn| match turn.fleet.close_stranger(&vm_id, force, turn.now)? {
                Some(stranger) => Ok(wire::stray(&stranger)),
                None => Ok(wire::vm(&turn.fleet.close_vm(vm_id.parse()?, force, turn.now)?)),
            });
        let (vm, _) = close.await?;
        Ok(done(&vm.vm_id.clone(), force, message!(current::CloseVmResponse { vm: Some(vm) })))
    }

    async fn shut_down_pool(
        &self,
        call: Request<current::ShutDownPoolRequest>,
    ) -> Reply<current::ShutDownPoolResponse> {
        let current::ShutDownPoolRequest { pool, force, .. } = call.into_inner();
        let pool = self
            .on_pool(pool, move |turn, pool| turn.fleet.shut_down(pool, force, turn.now))
            .await?;
        let target = format!("pool {}", pool.name);
        Ok(done(&target, force, message!(current::ShutDownPoolResponse { pool: Some(pool) })))
    }

    async fn resume_pool(
        &self,
        call: Request<current::ResumePoolRequest>,
    ) -> Reply<current::ResumePoolResponse> {
        let pool = self
            .on_pool(call.into_inner().pool, |turn, pool| turn.fleet.resume(pool, turn.now))
            .await?;
        let target = format!("pool {}", pool.name);
        Ok(done(&target, false, message!(current::ResumePoolResponse { pool: Some(pool) })))
    }

    async fn lift_hold(
        &self,
        call: Request<current::LiftHoldRequest>,
    ) -> Reply<current::LiftHoldResponse> {
        let current::LiftHoldRequest { pool, vm_id, .. } = call.into_inner();
        if !pool.is_empty() && !vm_id.is_empty() {
            return Err(ApiError::invalid("pool and vm_id are both set; give one").into());
        }
        if !vm_id.is_empty() {
            let id = vm_id.clone();
            let (had_hold, _) =
                self.call(move |turn| turn.fleet.lift_hold(id.parse()?, turn.now)).await?;
            return Ok(done(
                &vm_id,
                false,
                message!(current::LiftHoldResponse { vm_count: had_hold.into() }),
            ));
        }
        let (pool, _) = self
            .call(move |turn| Ok(turn.fleet.pool(&pool.into(), turn.now)?.spec.name.clone()))
            .await?;
        let (in_part, name) = (self.servers.lift_where_safe(pool.clone()).await, pool.clone());
        let (vm_count, kept) = match in_part.map_err(ApiError::from)? {
            Some(lifted) => (lifted.vm_count as i64, lifted.kept),
            None => (
                self.call(move |turn| turn.fleet.lift_holds(&name, turn.now)).await?.0 as i64,
                Vec::new(),
            ),
        };
        let task_count = self.tasks.lift_hold(&pool).await.map_err(ApiError::from)? as i64;
        self.engine.until_carried_out(&pool).await.map_err(ApiError::from)?;
        let kept_vms = kept.into_iter().map(|(vm, why)| (vm.to_string(), why)).collect();
        let reply = message!(current::LiftHoldResponse { vm_count, task_count, kept_vms });
        Ok(done(&format!("pool {pool}"), false, reply))
    }
}

/// The reply to an operator's call, with its `Target` attached for the log.
fn done<T>(target: &str, force: bool, message: T) -> Response<T> {
    let mut response = Response::new(message);
    response
        .extensions_mut()
        .insert(Target(format!("{target}{}", if force { ", by force" } else { "" })));
    response
}

impl Api {
    /// The reply to `GetFleet`. It is never refused because of load, since operators need it most when the daemon is
    /// overloaded.
    pub(crate) async fn fleet_status(
        &self,
        caller: &Caller,
    ) -> Result<current::GetFleetResponse, ApiError> {
        let team = caller.team().clone();
        let read = self.engine.run(move |turn| {
            let (pools, servers) =
                (turn.fleet.pools(turn.now), turn.roster.statuses(&team, turn.now));
            (
                turn.fleet.id().clone(),
                turn.fleet.revision(),
                pools,
                servers,
                turn.fleet.teams(turn.now),
            )
        });
        let (id, revision, pools, servers, mut all_teams) = read.await?;
        all_teams.retain(|team| !caller.has_team() || team.name == *caller.team());
        let pools = pools.iter().map(|pool| self.pool_status(pool));
        let as_seen = |pool| {
            if caller.has_team() { teams::pool_for(all_teams.first()?, pool) } else { Some(pool) }
        };
        Ok(message!(current::GetFleetResponse {
            restore_time: self.restored.map(wire::time),
            fleet_id: id.into(),
            revision: revision as i64,
            pools: pools.filter_map(as_seen).collect(),
            oldest_revision: self.engine.feed.journal.floor() as i64,
            servers: servers.into_iter().map(wire::server_status).collect(),
            teams: all_teams.iter().map(wire::team).collect(),
            team: caller.team().to_string(),
        }))
    }

    /// One page of the VMs that have jobs of the caller's team. A page can be short, or even empty, and not be the
    /// last.
    async fn vms_of_team(
        &self,
        caller: Caller,
        pool: Name,
        page: Page,
    ) -> Result<current::ListVmsResponse, ApiError> {
        let (after, most) = (page.after, page.to_fetch());
        let list = self.call(move |turn| {
            teams::check_pool(&caller, turn.fleet, &pool)?;
            let (mut own, mut searched) = (Vec::new(), 0);
            for view in turn.fleet.list_vms(&pool, after, SEARCHED_JOBS as usize)? {
                let number = view.vm.id.number;
                searched += view.jobs + 1;
                own.extend(
                    Some(teams::own_part(&caller, turn.fleet, view)).filter(|it| it.jobs > 0),
                );
                if own.len() == most || searched >= SEARCHED_JOBS {
                    return Ok((own, Some(number)));
                }
            }
            Ok((own, None))
        });
        let ((own, last_searched), revision) = list.await?;
        let (vms, token) = page.fill(own.iter().map(|view| (view.vm.id.number, wire::vm(view))));
        let next_page_token =
            last_searched.filter(|_| token.is_empty()).map_or(token, |last| page.token(last));
        Ok(message!(current::ListVmsResponse { vms, next_page_token, revision }))
    }

    async fn on_pool(
        &self,
        pool: String,
        command: impl FnOnce(&mut Turn<'_>, &Name) -> Result<(), Refusal> + Send + 'static,
    ) -> Result<current::PoolStatus, ApiError> {
        let pool = Name::from(pool);
        let run = self.engine.run(move |turn| {
            command(turn, &pool)?;
            let status = turn.fleet.pool(&pool, turn.now)?;
            Ok::<_, Refusal>((turn.fleet.is_carrying_out(&status.spec.name), status))
        });
        let (is_under_way, mut status) = run.await??;
        if is_under_way {
            let name = status.spec.name.clone();
            self.engine.until_carried_out(&name).await?;
            status = self.engine.run(move |turn| turn.fleet.pool(&name, turn.now)).await??;
        }
        Ok(self.pool_status(&status))
    }

    pub(super) fn pool_status(&self, pool: &PoolStatus) -> current::PoolStatus {
        let findings = self.reports.lock().get(&pool.spec.name).map(|report| report.findings());
        let login = self.logins.lock().get(&pool.spec.name).cloned();
        wire::pool(pool, &findings.unwrap_or_default(), login.as_ref())
    }
}
