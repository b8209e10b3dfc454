//! Whether the cloud lets these credentials delete VMs.

use fleetfit_core::Name;
use parking_lot::Mutex;

use crate::Instance;

/// The last instance that we were not allowed to delete. `None` after any success.
#[derive(Default)]
pub(crate) struct Denial(Mutex<Option<Name>>);

impl Denial {
    pub(crate) fn set(&self, provider_id: Option<&str>) {
        *self.0.lock() = provider_id.map(Name::from);
    }

    pub(crate) fn stands(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Once someone else has deleted that instance, only the next VM can tell.
    pub(crate) fn review(&self, listed: &[Instance]) {
        self.0.lock().take_if(|id| listed.iter().all(|instance| instance.provider_id != *id));
    }
}
