//! Bounds on what callers and configurations may send.

use std::time::Duration;

/// The most bytes in a job id, a request id or a group name.
pub const ID_BYTES: usize = 256;
/// The most bytes in the name of a pool, a VM type, a resource or a label.
pub const NAME_BYTES: usize = 63;
/// The most resources in one demand or capacity.
pub const RESOURCES: usize = 16;
/// The most labels on one job or VM type, or in one selector.
pub const LABELS: usize = 32;
/// The most bytes in the value of a label.
pub const LABEL_VALUE_BYTES: usize = 256;
/// The most bytes in a caller's description of a VM's fault.
pub const FAULT_BYTES: usize = 256;
/// The most separate devices of one kind in a VM.
pub const DEVICES: u64 = 64;
/// The most pools that one request may name.
pub const POOLS: usize = 32;
/// The most ports of one job.
pub const PORTS: usize = 16;
/// The most bytes in the name of a port.
pub const PORT_NAME_BYTES: usize = 32;
/// The most VM types in one pool.
pub const VM_TYPES: usize = 64;
/// The longest duration in a request or a pool's settings: ten years.
pub const DURATION: Duration = Duration::from_secs(3650 * 86_400);
/// Jobs that arrive within this time of one another count as arriving together, like the jobs of one batch.
pub const TOGETHER: Duration = Duration::from_millis(1);
/// The shortest lease.
pub const MIN_LEASE: Duration = Duration::from_secs(1);

/// The rule for names, worded to follow a refused name in an error message.
pub const NAME_RULE: &str = "must be 1 to 63 ASCII letters, digits, '.', '_', '-' or '/'";

pub fn is_name(text: &str) -> bool {
    (1..=NAME_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte))
}
