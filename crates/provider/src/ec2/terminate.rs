//! Terminating an instance, but only one that is known to be ours.

use std::collections::VecDeque;

use fleetfit_core::{Name, Quoted};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::Failure;
use super::reply::{self, Shown};
use super::settings::VISIBILITY_LAG;
use super::tags::Owner;
use super::{Ec2, Query};
use crate::{ErrorKind, Result, Scope};

const NOT_FOUND: &str = "InvalidInstanceID.NotFound";

impl Ec2 {
    pub(super) async fn terminate_if_ours(
        &self,
        scope: &Scope,
        vm_id: &str,
        id: &str,
    ) -> Result<()> {
        let owner = Owner::new(scope, vm_id);
        let is_newborn = self.newborns.has(id, &owner);
        let visible = match self.describe(id).await? {
            Some(shown) if shown.is_ending() => return Ok(()),
            Some(shown) if shown.owner == owner => true,
            // Its tags can show later than it does.
            Some(shown) if is_newborn && shown.owner == Owner::default() => false,
            Some(_) => {
                let (vm, pool) = (Quoted(vm_id), Quoted(&scope.pool));
                return Err(ErrorKind::Invalid.error(format!(
                    "{id} is not tagged as VM {vm} of this fleet's pool {pool}, so it was left alone"
                )));
            }
            None if is_newborn => false,
            // It is long gone, or was launched just before a restart. If so a listing will show
            // it, and the reconciler asks again for as long as one does.
            None => return Ok(()),
        };
        match self.terminate_instance(id).await {
            Ok(()) => {
                self.newborns.remove(id);
                Ok(())
            }
            // An instance that EC2 cannot find has no tags, so a policy that asks for one refuses.
            Err(Failure { code, .. })
                if code == NOT_FOUND || (!visible && code == "UnauthorizedOperation") =>
            {
                Err(ErrorKind::Unknown.error(format!("EC2 does not know {id} yet ({code})")))
            }
            Err(failure) => Err(failure.into()),
        }
    }

    /// One id at a time, since one bad id fails a whole batch.
    pub(super) async fn terminate_instance(&self, id: &str) -> Result<(), Failure> {
        let mut query = Query::new("TerminateInstances");
        query.set("InstanceId.1", id);
        Ok(reply::terminated(&self.client.call(&query).await?, id)?)
    }

    /// Asking by id still works while another zone's outage fails every listing.
    async fn describe(&self, id: &str) -> Result<Option<Shown>> {
        let mut query = Query::new("DescribeInstances");
        query.set("InstanceId.1", id);
        match self.client.call(&query).await {
            Ok(body) => Ok(reply::page(&body)?.instances.into_iter().find(|shown| shown.id == id)),
            Err(failure) if failure.code == NOT_FOUND => Ok(None),
            Err(failure) => Err(failure.into()),
        }
    }
}

/// Instances launched so lately that EC2 may deny knowing them, oldest first. The launch rate
/// bounds their number.
#[derive(Default)]
pub(super) struct Newborns(Mutex<VecDeque<(Instant, Name, Owner)>>);

impl Newborns {
    pub(super) fn add(&self, id: Name, owner: Owner) {
        let mut newborns = self.0.lock();
        while newborns.pop_front_if(|(born, ..)| born.elapsed() >= VISIBILITY_LAG).is_some() {}
        newborns.push_back((Instant::now(), id, owner));
    }

    fn has(&self, id: &str, owner: &Owner) -> bool {
        self.0.lock().iter().any(|(born, own_id, own)| {
            own_id == id && own == owner && born.elapsed() < VISIBILITY_LAG
        })
    }

    fn remove(&self, id: &str) {
        self.0.lock().retain(|(_, own_id, _)| own_id != id);
    }
}
