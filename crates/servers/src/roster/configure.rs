//! Applies new settings. A changed build only marks its lanes for review, and the reviews then roll it out.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::Name;
use fleetfit_tasks::SharedInputs;

use super::Roster;
use crate::Scope;
use crate::kind::{Build, Kind};

impl Roster {
    /// Replaces the configured kinds. A kind keeps its previous build if it has no new one, or if the new one's files
    /// are not stored yet.
    pub(crate) fn configure(&mut self, mut kinds: BTreeMap<Name, Kind>, scope: &mut Scope) {
        for (name, kind) in &mut kinds {
            if let Some(build) = kind.build.take_if(|it| !it.request.inputs_fingerprint.is_empty())
            {
                let inputs = self.stored_inputs_of(&build);
                kind.build =
                    inputs.map(|inputs| Arc::new(Build::clone(&build).with_inputs(inputs)));
                kind.obstacle = kind.build.is_none().then(|| "its files are being stored".into());
            }
            kind.build = kind.build.take().or_else(|| self.kinds.get(name)?.build.clone());
            // The kind has changed teams. The new team must not see the old team's failures and counts of claims.
            if self.kinds.get(name).is_some_and(|old| old.team != kind.team) {
                for (_, lane) in self.lanes.iter_mut().filter(|((own, _), _)| own == name) {
                    (lane.tally, lane.failures, lane.findings.refusal) = Default::default();
                }
            }
        }
        if self.began.is_none() {
            self.began = Some(scope.now);
            self.lanes.values_mut().for_each(|lane| lane.begin(scope.now));
        }
        self.set_kinds(kinds, scope);
    }

    /// Gives a kind its new build, whose files have been stored. Or, given an error, records why they could not be.
    pub(crate) fn set_build(
        &mut self,
        name: &Name,
        build: Result<Build, String>,
        scope: &mut Scope,
    ) {
        let mut kinds = self.kinds.clone();
        let Some(kind) = kinds.get_mut(name) else { return };
        match build {
            Ok(build) => (kind.build, kind.obstacle) = (Some(Arc::new(build)), None),
            Err(obstacle) => kind.obstacle = Some(obstacle),
        }
        self.set_kinds(kinds, scope);
    }

    /// Where this build's files are stored, if a known build has the same files.
    pub(crate) fn stored_inputs_of(&self, build: &Build) -> Option<SharedInputs> {
        let is_alike =
            |it: &&Build| it.request.inputs_fingerprint == build.request.inputs_fingerprint;
        self.builds().filter(is_alike).find_map(Build::inputs).cloned()
    }

    /// Every build from which a server may still be started.
    pub(super) fn builds(&self) -> impl Iterator<Item = &Build> {
        let newest = self.kinds.values().filter_map(|kind| kind.build.as_deref());
        newest.chain(self.lanes.values().filter_map(|lane| lane.proven.as_deref()))
    }

    fn set_kinds(&mut self, kinds: BTreeMap<Name, Kind>, scope: &mut Scope) {
        if kinds == self.kinds {
            return;
        }
        for (name, kind) in kinds.iter().filter(|(name, kind)| self.kinds.get(*name) != Some(kind))
        {
            let earlier = self.kinds.get(name).and_then(|kind| kind.build.as_ref());
            for pool in &kind.pools {
                let lane = self.lanes.entry((name.clone(), pool.clone())).or_default();
                lane.take_settings(kind, earlier, scope.now);
            }
        }
        self.kinds = kinds;
        self.check_waiters();
        self.lanes.values_mut().for_each(|lane| lane.review_soon());
        self.write_settings(scope);
    }
}
