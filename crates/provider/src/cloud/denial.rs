//! Whether the cloud lets these credentials delete VMs.

use fleetfit_core::Name;
use parking_lot::Mutex;

use crate::Instance;

/// Remembers the last instance that the cloud did not allow us to delete. `None` after any successful deletion.
#[derive(Default)]
pub(crate) struct Denial(Mutex<Option<Name>>);

impl Denial {
    pub(crate) fn set(&self, provider_id: Option<&str>) {
        *self.0.lock() = provider_id.map(Name::from);
    }

    pub(crate) fn stands(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Forgets the denial if the instance is missing from a listing. Someone else has then deleted it, and only an
    /// attempt to delete another VM can show whether the denial still holds.
    pub(crate) fn review(&self, listed: &[Instance]) {
        self.0.lock().take_if(|id| listed.iter().all(|instance| instance.provider_id != *id));
    }
}
