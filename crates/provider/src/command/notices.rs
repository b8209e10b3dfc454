//! The notices that listings carry, kept until the reconciler asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{Name, Quoted, Timestamp, Vm};
use parking_lot::Mutex;
use serde_json::Value;

use super::protocol::Listed;
use crate::{Notice, Scope};

/// The notices from the last listing of each pool, keyed by fleet id and pool name.
#[derive(Debug, Default)]
pub(super) struct Notices(Mutex<BTreeMap<(Name, Name), LastListing>>);

#[derive(Debug, Default)]
struct LastListing {
    /// The notices, keyed by provider id.
    notices: BTreeMap<Name, Notice>,
    /// The first problem found in the listing's notices. It is kept so that a lasting problem is logged only once.
    problem: Option<String>,
}

impl Notices {
    pub(super) fn replace(&self, scope: &Scope, vms: &[Listed]) {
        let mut listing = LastListing::default();
        for vm in vms {
            if let Some(notice) = &vm.notice {
                listing.add(&vm.provider_id, notice);
            }
        }
        let mut all = self.0.lock();
        let last = all.entry(key(scope)).or_default();
        if let Some(problem) = &listing.problem
            && listing.problem != last.problem
        {
            tracing::warn!(pool = %scope.pool, "{problem}");
        }
        *last = listing;
    }

    pub(super) fn about(&self, scope: &Scope, vms: &[Arc<Vm>]) -> Vec<Notice> {
        let all = self.0.lock();
        let Some(last) = all.get(&key(scope)) else { return Vec::new() };
        vms.iter().filter_map(|vm| last.notices.get(vm.provider_id()?).cloned()).collect()
    }
}

impl LastListing {
    fn add(&mut self, id: &Name, notice: &Value) {
        let mut report = |problem: &str| {
            let line = || format!("the notice listed for {} {problem}", Quoted(id));
            self.problem.get_or_insert_with(line);
        };
        let Some(reason) = notice["reason"].as_str().filter(|text| !text.trim().is_empty()) else {
            return report(r#"has no reason, and is ignored; write {"reason": "some text"}"#);
        };
        let deadline = notice["deadline"].as_str().and_then(time);
        if deadline.is_none() && !notice["deadline"].is_null() {
            // Keep the notice: the VM is unfit for new jobs even if its deadline cannot be read.
            report(
                "counts as having no deadline; write that in RFC 3339, as \"2030-01-31T12:00:00Z\"",
            );
        }
        self.notices.insert(id.clone(), Notice::new(id.clone(), reason, deadline));
    }
}

fn time(text: &str) -> Option<Timestamp> {
    Some(Timestamp::from_micros(text.parse::<jiff::Timestamp>().ok()?.as_microsecond()))
}

fn key(scope: &Scope) -> (Name, Name) {
    (scope.fleet_id.clone(), scope.pool.clone())
}
