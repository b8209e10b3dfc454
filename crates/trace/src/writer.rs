//! Writes a trace as fleetfit's canonical CSV, which reads back exactly as it was written.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use fleetfit_core::{Name, Resources, Timestamp};

use crate::values::time::{Seconds, micros};
use crate::{Trace, Used, guard};

/// Writes one job at a time. Call [`TraceWriter::flush`] at the end, or an error may go unseen.
pub struct TraceWriter<W: Write> {
    out: BufWriter<W>,
    resources: Vec<Name>,
    has_use: bool,
}

impl<W: Write> TraceWriter<W> {
    /// Writes the header, with a column for each distinct resource.
    pub fn new(out: W, resources: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<Self> {
        Self::begin(out, resources, false)
    }

    /// Like [`TraceWriter::new`], but adds the columns `used_cpu` and `used_memory` at the end.
    pub fn with_use(
        out: W,
        resources: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> io::Result<Self> {
        Self::begin(out, resources, true)
    }

    fn begin(
        out: W,
        resources: impl IntoIterator<Item = impl AsRef<str>>,
        has_use: bool,
    ) -> io::Result<Self> {
        let mut writer = Self { out: BufWriter::new(out), resources: Vec::new(), has_use };
        writer.out.write_all(b"job_id,arrival,departure,class,expected_duration")?;
        for name in resources {
            let name = Name::new(name);
            if !writer.resources.contains(&name) {
                write!(writer.out, ",{name}")?;
                writer.resources.push(name);
            }
        }
        writer.out.write_all(if has_use { b",used_cpu,used_memory\n" } else { b"\n" })?;
        Ok(writer)
    }

    /// Writes one job, which is unfinished if it has no departure. Fails, writing nothing, if the demand has a resource
    /// that the header lacks.
    pub fn write(
        &mut self,
        id: Option<&str>,
        arrival: Timestamp,
        departure: Option<Timestamp>,
        demand: &Resources,
        class: Option<&str>,
        expected: Option<Duration>,
    ) -> io::Result<()> {
        self.write_with_use(id, (arrival, departure), demand, class, expected, Used::default())
    }

    /// Like [`TraceWriter::write`], but also writes what the job used, if the writer came from
    /// [`TraceWriter::with_use`].
    pub fn write_with_use(
        &mut self,
        id: Option<&str>,
        (arrival, departure): (Timestamp, Option<Timestamp>),
        demand: &Resources,
        class: Option<&str>,
        expected: Option<Duration>,
        used: Used,
    ) -> io::Result<()> {
        if let Some((name, _)) = demand.iter().find(|(name, _)| !self.resources.contains(name)) {
            let message = format!("a job needs {name}, but the trace has no column for it");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let out = &mut self.out;
        write_text(out, id.unwrap_or_default())?;
        write!(out, ",{},", Seconds(arrival.micros()))?;
        if let Some(departure) = departure {
            write!(out, "{}", Seconds(departure.micros()))?;
        }
        out.write_all(b",")?;
        write_text(out, class.unwrap_or_default())?;
        out.write_all(b",")?;
        if let Some(expected) = expected {
            write!(out, "{}", Seconds(micros(expected)))?;
        }
        for name in &self.resources {
            write!(out, ",{}", demand.get(name))?;
        }
        for amount in [used.cpu, used.memory].into_iter().filter(|_| self.has_use) {
            write!(out, ",{}", amount.map(|it| it.to_string()).unwrap_or_default())?;
        }
        out.write_all(b"\n")
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl Trace {
    /// Writes every job, with a column for each resource that any of them needs.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut names = std::collections::BTreeSet::new();
        names.extend(self.demands.iter().flat_map(|demand| demand.iter().map(|(name, _)| name)));
        let mut writer = TraceWriter::begin(out, names, self.has_use())?;
        for (index, job) in self.jobs.iter().enumerate() {
            writer.write_with_use(
                self.id(index),
                (job.arrival, Some(job.departure)),
                &self.demands[job.demand as usize],
                job.class().map(|class| self.classes[class as usize].as_str()),
                job.expected_duration(),
                self.used(index),
            )?;
        }
        writer.flush()
    }
}

fn write_text(out: &mut impl Write, text: &str) -> io::Result<()> {
    let text = guard::add(text);
    // Semicolons are quoted for the spreadsheets that split on them.
    if text.contains([',', ';', '"', '\u{feff}']) || text.trim() != text {
        write!(out, "\"{}\"", text.replace('"', "\"\""))
    } else {
        write!(out, "{text}")
    }
}
