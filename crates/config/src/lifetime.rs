//! What each provider needs in order to enforce a pool's `max_vm_lifetime`.

use std::time::Duration;

use fleetfit_provider::gce::GceSettings;

use crate::provider::Options;
use crate::{PoolConfig, Problem, ProviderConfig};

const SHORTEST: Duration = Duration::from_mins(1);

impl ProviderConfig {
    pub(crate) fn check_lifetime(
        &self,
        lifetime: Duration,
        options: &Options,
        has_ssh: bool,
    ) -> Result<(), Problem> {
        let problem = match self {
            _ if lifetime < SHORTEST => "must be at least 1m; leave it out for no limit",
            _ if lifetime > fleetfit_core::limits::DURATION => "must be at most ten years",
            Self::Gce(_) if lifetime > GceSettings::LONGEST_LIFETIME => {
                "must be at most 120 days on Google Cloud"
            }
            Self::Qemu(_) | Self::Command(_) if !has_ssh => {
                "needs the pool's ssh settings, since this provider has no other user data to carry it"
            }
            Self::Ec2(settings)
                if !has_ssh
                    && settings.user_data.is_none()
                    && settings.user_data_file.is_none() =>
            {
                let mut templates = options
                    .ec2
                    .types
                    .values()
                    .map(|it| &it.template)
                    .chain([&settings.launch_template]);
                if templates.all(Option::is_none) {
                    return Ok(());
                }
                "would replace the launch template's user data; give that as user_data_file, or set user_data = \"\""
            }
            _ => return Ok(()),
        };
        Err(Problem::new("max_vm_lifetime", problem))
    }
}

impl PoolConfig {
    /// A copy of this pool whose VMs live no longer than `lifetime`. The copy is unchanged if its
    /// provider cannot enforce that.
    #[doc(hidden)]
    pub fn with_lifetime_at_most(&self, lifetime: Duration) -> Self {
        let mut pool = self.clone();
        if self.provider.check_lifetime(lifetime, &self.options, self.ssh.is_some()).is_ok() {
            pool.spec.launching.lifetime =
                Some(self.spec.launching.lifetime.map_or(lifetime, |own| own.min(lifetime)));
        }
        pool
    }

    /// Returns a warning if the pool has a `max_vm_lifetime` that its provider cannot use to stop the bill.
    pub(crate) fn lifetime_warning(&self) -> Option<String> {
        let what = match self.provider {
            ProviderConfig::Hetzner(_) => {
                "powers servers off, but Hetzner bills them until they are deleted"
            }
            ProviderConfig::Local(_) | ProviderConfig::Mock(_) => {
                "only drains VMs, since nothing can end those of this provider"
            }
            _ => return None,
        };
        self.spec
            .launching
            .lifetime
            .map(|_| format!("in the pool \"{}\", max_vm_lifetime {what}", self.spec.name))
    }
}
