//! Calendar dates, as microseconds since the Unix epoch.

use fleetfit_core::Quoted;
use jiff::civil::DateTime;
use jiff::fmt::strtime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::{Offset, TimeZone};

use crate::error::Cause;
use crate::{Dialect, TraceError};

/// The date patterns, besides ISO 8601, that can be read only one way.
const DAYS: [&str; 8] = [
    "%Y/%m/%d",
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%d %B %Y",
    "%B %d, %Y",
];
const CLOCKS: [&str; 6] =
    [" %H:%M:%S%.f", " %H:%M", " %I:%M:%S %p", " %I:%M %p", " %H:%M:%S%.f %z", ""];

pub(crate) struct Dates {
    pattern: Option<String>,
    zone: Option<TimeZone>,
    /// The patterns to try. The last one that worked is moved to the front.
    spellings: Vec<String>,
    pub(crate) assumed_utc: bool,
    saw_offset: bool,
}

impl Dates {
    pub(crate) fn new(dialect: &Dialect) -> Result<Self, TraceError> {
        let zone = dialect.timezone.as_deref().map(|name| {
            TimeZone::get(name).map_err(|_| {
                TraceError::new(format!(
                    "--timezone {} is not in this system's time zone database; give a name such \
                     as Europe/Berlin or UTC",
                    Quoted(name)
                ))
            })
        });
        Ok(Self {
            pattern: dialect.date_format.clone(),
            zone: zone.transpose()?,
            spellings: DAYS.iter().flat_map(|day| CLOCKS.map(|c| format!("{day}{c}"))).collect(),
            assumed_utc: false,
            saw_offset: false,
        })
    }

    pub(crate) fn has_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    pub(crate) fn parse(&mut self, text: &str) -> Result<i64, Cause> {
        let in_utc = [" UTC", " GMT"].iter().find_map(|zone| text.strip_suffix(zone));
        let (local, offset) = match &self.pattern {
            Some(pattern) => by_pattern(pattern, text)
                .ok_or("does not match --date-format; correct the value or the pattern")?,
            None => self.by_shape(in_utc.unwrap_or(text))?,
        };
        let offset = offset.or(in_utc.map(|_| Offset::UTC));
        self.saw_offset |= offset.is_some();
        self.assumed_utc |= offset.is_none() && self.zone.is_none();
        if self.saw_offset && self.assumed_utc {
            return Err(
                "is among dates with and without an offset; give --timezone for the latter",
            );
        }
        let instant = match (offset, &self.zone) {
            (None, Some(zone)) => zone.to_ambiguous_timestamp(local).unambiguous().map_err(
                |_| "is skipped or repeated when the clocks change; add its offset, such as +01:00",
            )?,
            _ => offset.unwrap_or(Offset::UTC).to_timestamp(local).map_err(
                |_| "is out of range; leave the departure empty if the job is unfinished",
            )?,
        };
        Ok((instant.as_nanosecond() + 500).div_euclid(1000) as i64)
    }

    fn by_shape(&mut self, text: &str) -> Result<(DateTime, Option<Offset>), Cause> {
        if let Ok(iso) = Pieces::parse(text)
            && (iso.offset().is_some() || iso.time_zone_annotation().is_none())
        {
            let local = iso.date().to_datetime(iso.time().unwrap_or_default());
            return Ok((local, iso.to_numeric_offset()));
        }
        for index in 0..self.spellings.len() {
            // %Y takes short years too, and would read 01/02/03 as a day in the year 1.
            let parsed = by_pattern(&self.spellings[index], text);
            if let Some(parsed) = parsed.filter(|(local, _)| local.year() >= 1000) {
                self.spellings.swap(0, index);
                return Ok(parsed);
            }
        }
        Err(match text.split_once(['/', '-', '.']) {
            Some((first, _)) if first.len() <= 2 => {
                "does not show which part is the day, the month and the year; give a pattern, such \
                 as --date-format '%d/%m/%Y %H:%M' or '%m/%d/%y %I:%M:%S %p'"
            }
            _ => {
                "is not a time; write seconds or a date such as 2024-03-01T12:00:00Z, or give \
                 --date-format"
            }
        })
    }
}

fn by_pattern(pattern: &str, text: &str) -> Option<(DateTime, Option<Offset>)> {
    let parsed = strtime::parse(pattern, text).ok()?;
    Some((parsed.to_datetime().ok()?, parsed.offset()))
}
