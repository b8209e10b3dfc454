//! The user data that lets the fleet log in to a VM.

use std::time::Duration;

use ssh_key::LineEnding;

use super::{Ssh, public};
use crate::LaunchRequest;
use crate::cloud_init::{Part, message};

const SET_UP: &str = include_str!("set-up.sh");

impl Ssh {
    /// The user data that a provider should hand to the VM's cloud-init. It contains that VM's private host key.
    pub fn user_data(&self, request: &LaunchRequest) -> String {
        self.user_data_with(request, None, None)
    }

    /// A copy of this access whose user data also powers each VM off after `lifetime`. This is for providers that have
    /// no other user data to put that script in.
    #[doc(hidden)]
    pub fn with_lifetime(&self, lifetime: Duration) -> Self {
        let parts = self.parts.iter().cloned().chain([Part::lifetime(lifetime)]).collect();
        Self { secret: self.secret.clone(), user: self.user.clone(), port: self.port, parts }
    }

    /// Like [`Ssh::user_data`], with extra parts. `own` is the user data from the provider's settings, and `mend` is a
    /// script that the cloud's images need for logins to work.
    pub(crate) fn user_data_with(
        &self,
        request: &LaunchRequest,
        own: Option<&Part>,
        mend: Option<&Part>,
    ) -> String {
        let (fleet_id, vm_id) = (&request.scope.fleet_id, request.vm_id);
        let host_key = self.host_key(fleet_id, vm_id);
        let private = host_key.to_openssh(LineEnding::LF).expect("an Ed25519 key can be encoded");
        // The host key is set before sshd first starts, so a caller never sees a different key. Everything else is done
        // by a script, because a list in a second cloud-config would replace the operator's list.
        let keys = serde_json::json!({"ssh_keys": {"ed25519_private": *private, "ed25519_public": public(&host_key)}});
        let trusted =
            format!(r#"cert-authority,principals="{vm_id}" {}"#, public(&self.authority(fleet_id)));
        let script = SET_UP.replace("@USER@", &self.user).replace("@TRUSTED@", &trusted);
        // The script's name sorts last, so logins work only once the operator's scripts have finished.
        let ours = [Part::config(&keys), Part::script("zz-fleetfit", &script)];
        message(own.into_iter().chain(&self.parts).chain(mend).chain(&ours))
    }
}
