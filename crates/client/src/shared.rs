//! What all of one client's tasks use.

use crate::Options;
use crate::calls::Calls;
use crate::renewer::Renewer;
use crate::tracker::Tracker;

pub(crate) struct Shared {
    pub(crate) calls: Calls,
    pub(crate) tracker: Tracker,
    pub(crate) renewer: Renewer,
    pub(crate) options: Options,
}

impl Shared {
    pub(crate) fn new(calls: Calls, options: &Options) -> Self {
        let (tracker, renewer) = (Tracker::new(options.clone()), Renewer::new());
        Self { calls, tracker, renewer, options: options.clone() }
    }
}
