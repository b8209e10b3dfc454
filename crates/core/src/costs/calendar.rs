//! Days, weeks and months. All are in UTC, and a day is known by its number since 1970.

use std::fmt;

use crate::Timestamp;

const DAY_MICROS: i64 = 86_400_000_000;

/// The period that a budget covers. A week begins on Monday, and a month on its first day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Period {
    Day,
    Week,
    Month,
}

impl Period {
    /// The start of the period that contains `now`.
    pub fn start(self, now: Timestamp) -> Timestamp {
        let today = day_of(now);
        start_of(match self {
            Self::Day => today,
            // 1970 began on a Thursday.
            Self::Week => today - (today + 3).rem_euclid(7),
            Self::Month => {
                let date = jiff::civil::date(1970, 1, 1)
                    .saturating_add(jiff::SignedDuration::from_hours(24 * today));
                today + 1 - i64::from(date.day())
            }
        })
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
        })
    }
}

pub(super) fn day_of(time: Timestamp) -> i64 {
    time.micros().div_euclid(DAY_MICROS)
}

pub(super) fn start_of(day: i64) -> Timestamp {
    Timestamp::from_micros(day.saturating_mul(DAY_MICROS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_begin_at_midnight_on_monday_and_on_the_first() {
        let at = |text: &str| {
            Timestamp::from_micros(text.parse::<jiff::Timestamp>().unwrap().as_microsecond())
        };
        for (now, starts) in [
            ("2028-02-29T23:59:59Z", ["2028-02-29", "2028-02-28", "2028-02-01"]),
            ("2027-01-03T12:00:00Z", ["2027-01-03", "2026-12-28", "2027-01-01"]),
            ("2027-03-01T00:00:00Z", ["2027-03-01"; 3]),
        ] {
            let found = [Period::Day, Period::Week, Period::Month].map(|it| it.start(at(now)));
            assert_eq!(found, starts.map(|date| at(&format!("{date}T00:00:00Z"))), "{now}");
        }
    }
}
