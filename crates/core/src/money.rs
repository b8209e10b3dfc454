//! Prices, and how a cloud rounds the time that it bills.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Money per hour, in billionths of whatever currency the configuration uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Price(u64);

impl Price {
    /// A price of `amount` an hour. `None` unless the amount is from zero to a billion.
    pub fn per_hour(amount: f64) -> Option<Self> {
        (0.0..=1e9).contains(&amount).then(|| Self((amount * 1e9).round() as u64))
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// The price in billionths an hour. Unlike floats, these add up exactly.
    pub fn nanos(self) -> u128 {
        self.0.into()
    }
}

impl fmt::Display for Price {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_f64().fmt(f)
    }
}

/// How a cloud rounds up the time that it bills. The default bills exactly the time used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Billing {
    pub minimum: Duration,
    pub increment: Duration,
}

impl Billing {
    /// The time that is paid for once a VM has run for `used`.
    pub fn paid(self, used: Duration) -> Duration {
        let step = self.increment.as_micros().max(1);
        let rounded = used.max(self.minimum).as_micros().div_ceil(step) * step;
        Duration::from_micros(rounded.try_into().unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paid_time_has_a_minimum_and_an_increment() {
        let secs = Duration::from_secs;
        for (minimum, increment, used, paid) in [
            (0, 0, 7, 7),
            (60, 1, 7, 60),
            (60, 1, 61, 61),
            (0, 3600, 3600, 3600),
            (0, 3600, 3601, 7200),
        ] {
            let billing = Billing { minimum: secs(minimum), increment: secs(increment) };
            assert_eq!(billing.paid(secs(used)), secs(paid));
        }
    }
}
