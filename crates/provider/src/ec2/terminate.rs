//! Terminating an instance, but only one that is known to be ours.

use std::collections::VecDeque;

use fleetfit_core::{Name, Quoted};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::Failure;
use super::find::NOT_FOUND;
use super::settings::VISIBILITY_LAG;
use super::tags::Owner;
use super::{Ec2, Query, reply};
use crate::{ErrorKind, Instance, Result, Scope};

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
            // A new instance can become visible before its tags do.
            Some(shown) if is_newborn && shown.owner == Owner::default() => false,
            Some(_) => {
                let (vm, pool) = (Quoted(vm_id), Quoted(&scope.pool));
                return Err(ErrorKind::Invalid.error(format!(
                    "{id} is not tagged as VM {vm} of this fleet's pool {pool}, so it was left alone"
                )));
            }
            None if is_newborn => false,
            // The instance is long gone, or was launched just before the daemon restarted. In the second case a listing
            // will show it, and the reconciler asks again for as long as listings do.
            None => return Ok(()),
        };
        match self.terminate_instance(id).await {
            Ok(()) => {
                self.newborns.remove(id);
                Ok(())
            }
            // An instance that EC2 cannot find has no tags, so a policy that requires our tag denies the call.
            Err(failure) if failure.code == NOT_FOUND || (!visible && failure.is_denial()) => {
                let code = failure.code;
                Err(ErrorKind::Unknown.error(format!("EC2 does not know {id} yet ({code})")))
            }
            Err(failure) => {
                if failure.is_denial() {
                    *self.denied_termination.lock() = Some(id.into());
                }
                Err(failure.into())
            }
        }
    }

    /// Terminates one instance. Ids are not batched, because one bad id fails a whole batch.
    pub(super) async fn terminate_instance(&self, id: &str) -> Result<(), Failure> {
        let mut query = Query::new("TerminateInstances");
        query.set("InstanceId.1", id);
        reply::terminated(&self.client.call(&query).await?, id)?;
        *self.denied_termination.lock() = None;
        Ok(())
    }

    /// Checks whether termination is still denied, once the denied instance has left the listings.
    ///
    /// If someone else terminates that instance, the reconciler never asks for it again. Launches are paused, so no
    /// other termination might ever clear the denial. Terminating the instance once more is harmless, and shows whether
    /// the permission has been granted.
    pub(super) async fn review_denial(&self, listed: &[Instance]) {
        let denied = self.denied_termination.lock().clone();
        let Some(id) = denied.filter(|id| listed.iter().all(|vm| vm.provider_id != *id)) else {
            return;
        };
        match self.describe(&id).await {
            Ok(Some(shown)) if shown.is_terminated() => _ = self.terminate_instance(&id).await,
            // EC2 has forgotten the instance, so only the next VM's termination can test the permission.
            Ok(None) => _ = self.denied_termination.lock().take_if(|denied| *denied == id),
            Ok(Some(_)) | Err(_) => {}
        }
    }
}

/// Instances launched so recently that EC2 may not know them yet, oldest first. The launch rate bounds their number.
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
