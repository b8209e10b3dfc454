//! First Fit: the earliest-opened VM with room.

use super::Policy;

/// Every default of [`Policy`] is First Fit's: one rank, one class, and the first candidate.
#[derive(Debug)]
pub(super) struct FirstFit;

impl Policy for FirstFit {}
