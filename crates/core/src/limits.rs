//! Bounds on what callers and configurations may send.

use std::time::Duration;

/// Bytes in a job id, a request id or a group name.
pub const ID_BYTES: usize = 256;
/// Bytes in the name of a pool, a VM type, a resource or a label.
pub const NAME_BYTES: usize = 63;
/// Resources in one demand or capacity.
pub const RESOURCES: usize = 16;
/// Labels on one job or VM type, or in one selector.
pub const LABELS: usize = 32;
/// Bytes in the value of a label.
pub const LABEL_VALUE_BYTES: usize = 256;
/// Bytes in what a caller says of a VM that was at fault.
pub const FAULT_BYTES: usize = 256;
/// Separate devices of one kind in a VM.
pub const DEVICES: u64 = 64;
/// Pools that one request may name.
pub const POOLS: usize = 32;
/// Ports of one job.
pub const PORTS: usize = 16;
/// Bytes in the name of a port.
pub const PORT_NAME_BYTES: usize = 32;
/// VM types in one pool.
pub const VM_TYPES: usize = 64;
/// Any duration in a request or a pool's settings: ten years.
pub const DURATION: Duration = Duration::from_secs(3650 * 86_400);
/// Jobs that arrive within this time of one another arrive together, as those of a batch do.
pub const TOGETHER: Duration = Duration::from_millis(1);
/// The shortest lease.
pub const MIN_LEASE: Duration = Duration::from_secs(1);

/// Follows a refused name in a sentence.
pub const NAME_RULE: &str = "must be 1 to 63 ASCII letters, digits, '.', '_', '-' or '/'";

pub fn is_name(text: &str) -> bool {
    (1..=NAME_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/".contains(&byte))
}
