//! The error for an event that cannot follow those before it, and for a broken invariant.

/// Stored events or a snapshot that contradict themselves. The message says how.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistent(pub(crate) String);

/// The result of applying an event, or of checking invariants.
pub(crate) type Checked<T = ()> = Result<T, Inconsistent>;

/// Makes an [`Inconsistent`] from the arguments of `format!`.
macro_rules! inconsistent {
    ($($problem:tt)+) => {
        $crate::Inconsistent(format!($($problem)+))
    };
}

/// Returns an [`Inconsistent`] with the given message unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $($problem:tt)+) => {
        if !$holds {
            return Err($crate::Inconsistent(format!($($problem)+)));
        }
    };
}

pub(crate) use {ensure, inconsistent};
