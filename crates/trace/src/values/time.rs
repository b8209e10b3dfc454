//! Times and durations, exact to the microsecond.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use fleetfit_core::Timestamp;
use jiff::{Span, SpanRelativeTo};

use crate::error::Cause;
use crate::values::date::Dates;
use crate::values::number::{self, Numbers};
use crate::{Dialect, TimeUnit, TraceError};

/// About 3,000 years. A bare number this large is a Unix time in some unit finer than seconds.
const IMPLAUSIBLE_MICROS: u64 = 100_000_000_000 * 1_000_000;

/// The numbers that a spreadsheet gives the days from 1982 to 2064, misread as seconds and held in microseconds.
const DAY_NUMBERS: Range<i64> = 30_000_000_000..60_000_000_000;

/// The start of 1980. A number of seconds from here on is taken for a real date, since no trace that
/// counts from zero runs for ten years.
const REAL: Timestamp = Timestamp::from_secs(315_532_800);

pub(crate) struct Times {
    pub(crate) dates: Dates,
    unit: Option<TimeUnit>,
    /// Whether the file's times are dates rather than numbers. `None` until one has been read.
    dated: Option<bool>,
    /// Whether any time has had a unit, or lain outside [`DAY_NUMBERS`].
    unlike_days: bool,
    /// Whether any arrival has been at or after `REAL`. `has_early` is whether any other than zero has been before it.
    has_real: bool,
    has_early: bool,
    /// Whether any duration has been a number with no unit of its own.
    has_bare_length: bool,
}

impl Times {
    pub(crate) fn new(dialect: &Dialect) -> Result<Self, TraceError> {
        Ok(Self {
            dates: Dates::new(dialect)?,
            unit: dialect.time_unit,
            dated: None,
            unlike_days: false,
            has_real: false,
            has_early: false,
            has_bare_length: false,
        })
    }

    /// Parses a point in time. Returns `None` for the year 1, which is how Go and .NET write "never", and
    /// for `0000-00-00`.
    #[inline]
    pub(crate) fn instant(
        &mut self,
        text: &str,
        unit: Option<TimeUnit>,
        numbers: &mut Numbers,
    ) -> Result<Option<Timestamp>, Cause> {
        if text.starts_with("0001-01-01") || text.starts_with("0000-00-00") {
            return Ok(None);
        }
        let count = match self.dates.has_pattern() && text != "0" {
            true => None,
            false => counted(text, unit.or(self.unit), numbers),
        };
        let dated = count.is_none();
        let micros = count.unwrap_or_else(|| self.dates.parse(text))?;
        // A bare zero is allowed among dates, where it means "never".
        if (dated || micros != 0) && *self.dated.get_or_insert(dated) != dated {
            return Err(
                "mixes dates and numbers with the times before it; use one kind throughout",
            );
        }
        self.unlike_days |= unit.or(self.unit).is_some() || !DAY_NUMBERS.contains(&micros);
        Ok(Some(Timestamp::from_micros(micros)))
    }

    /// Records an arrival, and returns whether it is a zero that could mean "never".
    #[inline]
    pub(crate) fn note_arrival(&mut self, arrival: Timestamp) -> bool {
        let is_zero = self.is_zero(arrival);
        self.has_real |= arrival >= REAL;
        self.has_early |= arrival < REAL && !is_zero;
        is_zero
    }

    /// Whether `time` means "never", because it is zero while the same job's other time, `real`, is a real date.
    pub(crate) fn means_never(&self, time: Timestamp, real: Timestamp) -> bool {
        self.is_zero(time) && real >= REAL
    }

    /// Whether an arrival means "never", because it is zero while all the others are real dates. Call this only once
    /// all arrivals have been noted.
    pub(crate) fn arrival_means_never(&self, arrival: Timestamp) -> bool {
        self.has_real && !self.has_early && self.is_zero(arrival)
    }

    /// Whether a time is the 0 or -1 that exporters write for "never". Written as a date, it may be in any time zone,
    /// and so up to 14 hours from the epoch.
    fn is_zero(&self, time: Timestamp) -> bool {
        match self.dated {
            Some(true) => time.micros().unsigned_abs() <= 14 * 3_600_000_000,
            _ => matches!(time.micros(), 0 | -1000 | -1_000_000),
        }
    }

    /// The name of a time column's unit, for the user.
    pub(crate) fn unit_name(&self, unit: Option<TimeUnit>, is_instant: bool) -> &'static str {
        match unit.or(self.unit).unwrap_or(TimeUnit::S) {
            _ if is_instant && self.dated == Some(true) => "dates",
            _ if !is_instant && !self.has_bare_length => "as written",
            TimeUnit::Ns => "nanoseconds",
            TimeUnit::Us => "microseconds",
            TimeUnit::Ms => "milliseconds",
            TimeUnit::S => "seconds",
            TimeUnit::Min => "minutes",
            TimeUnit::H => "hours",
            TimeUnit::D => "days",
        }
    }

    pub(crate) fn look_like_day_numbers(&self) -> bool {
        self.dated == Some(false) && !self.unlike_days
    }

    pub(crate) fn duration(
        &mut self,
        text: &str,
        unit: Option<TimeUnit>,
        numbers: &mut Numbers,
    ) -> Result<Duration, Cause> {
        let count = counted(text, unit.or(self.unit), numbers);
        self.has_bare_length |= count.is_some() && text.ends_with(|c: char| c.is_ascii_digit());
        let micros = count.unwrap_or_else(|| spelled(text))?;
        let micros = micros.try_into().map_err(|_| "is negative; it must be zero or more")?;
        Ok(Duration::from_micros(micros))
    }
}

/// Parses a number with at most one unit, such as `90` or `1.5h`, into microseconds. `None` if the text
/// has another form.
fn counted(
    text: &str,
    bare: Option<TimeUnit>,
    numbers: &mut Numbers,
) -> Option<Result<i64, Cause>> {
    let (factor, power) = bare.unwrap_or(TimeUnit::S).in_micros();
    let simple = u32::try_from(power).ok().and_then(|power| numbers.simple(text, power));
    let (micros, unit) = match simple {
        Some((scaled, "")) => {
            (scaled.checked_mul(factor.into()).and_then(|micros| micros.try_into().ok()), bare)
        }
        _ => {
            let (number, unit) = number::split(text);
            let unit = if unit.is_empty() { bare } else { Some(TimeUnit::named(unit)?) };
            if number.is_empty() || is_calendar_or_clock(number) {
                return None;
            }
            if let Err(cause) = numbers.normalize(number) {
                return Some(Err(cause));
            }
            let (factor, power) = unit.unwrap_or(TimeUnit::S).in_micros();
            (number::scale(&numbers.plain, factor, power), unit)
        }
    };
    let plausible = |micros: &i64| unit.is_some() || micros.unsigned_abs() < IMPLAUSIBLE_MICROS;
    let cause = "is thousands of years; if it counts a finer unit, give --time-unit ms, us or ns";
    Some(micros.filter(plausible).ok_or(cause))
}

fn is_calendar_or_clock(number: &str) -> bool {
    let joined = |pair: &[u8]| pair[0].is_ascii_digit() && b"-/:".contains(&pair[1]);
    number.as_bytes().windows(2).any(joined)
        || (number.bytes().filter(|&byte| byte == b'.').count() == 2
            && number.split('.').nth(1).is_some_and(|month| month.len() <= 2))
}

/// Parses a duration such as `1h30m`, `PT1H30M`, `01:30:00` or Slurm's `2-01:30:00` into microseconds.
fn spelled(text: &str) -> Result<i64, Cause> {
    if text.matches(':').count() == 1 {
        return Err("could be hours and minutes, or minutes and seconds; write H:MM:SS");
    }
    let slurm =
        text.split_once('-').and_then(|(days, rest)| Some((days.parse::<u32>().ok()?, rest)));
    let (days, rest) = slurm.unwrap_or((0, text));
    let span =
        rest.parse::<Span>().and_then(|s| s.to_duration(SpanRelativeTo::days_are_24_hours()));
    let span = span.map_err(|_| "is not a duration; write seconds, 1h30m, 01:30:00 or PT1H30M")?;
    let micros = (span.as_nanos() + 500).div_euclid(1000) + i128::from(days) * 86_400_000_000;
    micros.try_into().map_err(|_| "is thousands of years; correct it")
}

impl TimeUnit {
    pub(crate) fn named(name: &str) -> Option<Self> {
        const NAMES: [(TimeUnit, &[&str]); 7] = [
            (TimeUnit::Ns, &["ns", "nanos", "nanoseconds"]),
            (TimeUnit::Us, &["us", "µs", "micros", "microseconds"]),
            (TimeUnit::Ms, &["ms", "millis", "milliseconds"]),
            (TimeUnit::S, &["s", "sec", "secs", "second", "seconds"]),
            (TimeUnit::Min, &["m", "min", "mins", "minute", "minutes"]),
            (TimeUnit::H, &["h", "hr", "hrs", "hour", "hours"]),
            (TimeUnit::D, &["d", "day", "days"]),
        ];
        let known = |names: &[&str]| names.iter().any(|own| own.eq_ignore_ascii_case(name));
        // A capital M may be months or millions.
        NAMES.iter().find(|(_, names)| name != "M" && known(names)).map(|(unit, _)| *unit)
    }

    /// The microseconds in this unit, as a factor and a power of ten.
    fn in_micros(self) -> (u32, i32) {
        match self {
            Self::Ns => (1, -3),
            Self::Us => (1, 0),
            Self::Ms => (1, 3),
            Self::S => (1, 6),
            Self::Min => (60, 6),
            Self::H => (3600, 6),
            Self::D => (86_400, 6),
        }
    }
}

/// A duration in microseconds, saturating at `i64::MAX`.
pub(crate) fn micros(span: Duration) -> i64 {
    span.as_micros().try_into().unwrap_or(i64::MAX)
}

/// Shows microseconds as seconds, in a form that reads back exactly.
pub(crate) struct Seconds(pub(crate) i64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let micros = self.0.unsigned_abs();
        write!(f, "{}{}", if self.0 < 0 { "-" } else { "" }, micros / 1_000_000)?;
        let (mut fraction, mut width) = (micros % 1_000_000, 6);
        if fraction > 0 {
            while fraction.is_multiple_of(10) {
                (fraction, width) = (fraction / 10, width - 1);
            }
            write!(f, ".{fraction:0width$}")?;
        }
        f.write_str(if micros < IMPLAUSIBLE_MICROS { "" } else { "s" })
    }
}
