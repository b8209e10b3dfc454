//! One instance at the provider, whether it is a VM's own or a stray.

pub(super) mod stop;
pub(super) mod watch;
