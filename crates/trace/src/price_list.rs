//! A table of VM types with their sizes and prices.

use std::io::Read;

use fleetfit_core::{Name, Price, Quantity, Quoted, VmType, limits};

use crate::columns::headers::{Heading, fold, split_unit};
use crate::columns::slot::{Kind, Slot};
use crate::error::list;
use crate::input::cells::Layout;
use crate::input::limits::Limits;
use crate::input::lines::Lines;
use crate::input::record::{Record, is_blank, is_comment, is_total, trim};
use crate::input::xlsx;
use crate::input::{self, Content};
use crate::values::amount::{self, Suffix};
use crate::values::number::{self, Numbers};
use crate::{Dialect, TraceError};

const NAMES: [&str; 9] = [
    "apiname",
    "instancetype",
    "instancename",
    "machinetype",
    "servertype",
    "vmtype",
    "name",
    "type",
    "instance",
];
const PRICES: [&str; 3] = ["price", "hour", "cost"];
/// Words that mark a price column as being in other units, so that it is not mistaken for the hourly price.
const OTHER_UNITS: [&str; 8] = ["sec", "minute", "day", "daily", "week", "month", "year", "cent"];
const MAX_LINES: u64 = 10_000;

/// Reads a table of VM types. It needs a column for the name, one for the hourly price, and at least one
/// of `cpu`, `memory` and `gpu`.
///
/// The table may be delimited text or a workbook, compressed and encoded in any way that a trace can be. Returns the
/// types, and the names of the columns that were used as text for the user.
pub fn read_vm_types(input: impl Read) -> Result<(Vec<VmType>, String), TraceError> {
    let limits = Limits::new(&Dialect::default());
    match input::open(input, None, limits)? {
        Content::Text(text) => read(Lines::new(text, limits)),
        Content::Workbook(bytes) => xlsx::read(&bytes, &[], limits, |_, lines| read(lines)),
    }
}

struct Header {
    layout: Layout,
    names: Record,
    name: usize,
    price: usize,
    resources: Vec<(Name, usize, Suffix)>,
}

fn read(mut lines: Lines) -> Result<(Vec<VmType>, String), TraceError> {
    let (mut header, mut types, mut numbers, mut row) =
        (None::<Header>, Vec::new(), Numbers::default(), Record::default());
    while lines.next_filled()? {
        if lines.number() > MAX_LINES {
            return Err(TraceError::new(format!(
                "there are over {MAX_LINES} lines; list only the types to choose among"
            )));
        }
        match &header {
            _ if is_comment(lines.text()) => {}
            None => {
                header = b",\t;|"
                    .iter()
                    .find_map(|it| Header::of(&lines, Layout::Delimited(*it)))
                    .transpose()?
            }
            Some(header) => {
                row.start(lines.number());
                header.layout.split(&mut lines, &mut row)?;
                if !row.iter().all(str::is_empty)
                    && !row.get(0).is_some_and(is_total)
                    && !row.iter().eq(header.names.iter())
                {
                    types.push(header.vm_type(&row, &mut numbers)?);
                }
            }
        }
    }
    let header = header.filter(|_| !types.is_empty()).ok_or_else(|| {
        TraceError::new("it lists no VM types; write a header such as name,cpu,memory,price_per_hour, and a row for each type")
    })?;
    let columns =
        [header.name, header.price].into_iter().chain(header.resources.iter().map(|it| it.1));
    Ok((types, list(columns.filter_map(|column| header.names.get(column)))))
}

impl Header {
    fn of(lines: &Lines, layout: Layout) -> Option<Result<Self, TraceError>> {
        let mut names = Record::default();
        layout.split_line(lines.text(), &mut names).then_some(())?;
        let name = NAMES.iter().find_map(|own| names.iter().position(|it| fold(it) == *own))?;
        let has = |text: &str, words: &[&str]| words.iter().any(|word| fold(text).contains(word));
        let refuse = |message: String| Some(Err(TraceError::at(lines.number(), message)));
        let (others, prices): (Vec<_>, Vec<_>) = (names
            .iter()
            .enumerate()
            .filter(|(_, text)| has(text, &PRICES) && !has(text, &["spot"])))
        .partition(|(_, text)| has(text, &OTHER_UNITS));
        let Some(&(price, _)) = prices.first() else {
            return refuse(format!(
                "{} is not in whole money for an hour; add a column price_per_hour",
                Quoted(others.first()?.1)
            ));
        };
        if prices.len() > 1 {
            let message = format!(
                "{} could each be the price an hour; keep one",
                list(prices.iter().map(|it| it.1))
            );
            return refuse(message);
        }
        let resource = |name: &str| {
            let mut slot = Slot::new(name.into(), Kind::Amount);
            for (column, text) in names.iter().enumerate() {
                let split = split_unit(text).map(|(name, unit)| (Heading::new(name), unit));
                slot.judge(&Heading::new(text), split.as_ref())
                    .into_iter()
                    .for_each(|(fit, unit)| slot.offer(column, fit, unit));
            }
            slot
        };
        let slots = ["cpu", "memory", "gpu"].map(resource);
        // Refuse an unclear column, because ignoring a resource would let any job fit.
        for (slot, word) in slots.iter().zip(["cpu", "mem", "gpu"]) {
            let missed = names.iter().find(|text| {
                slot.column.is_none()
                    && has(text, &[word])
                    && !has(text, &["model", "type", "name"])
            });
            if let Some(unclear) = slot.rival.and_then(|column| names.get(column)).or(missed) {
                return refuse(format!(
                    "{} may or may not be the VM's {1}; have one such column, and name it {1}",
                    Quoted(unclear),
                    slot.name
                ));
            }
        }
        let resources: Vec<_> = slots
            .into_iter()
            .filter_map(|slot| Some((slot.name, slot.column?, slot.unit.suffix)))
            .collect();
        (!resources.is_empty()).then_some(Ok(Self { layout, names, name, price, resources }))
    }

    fn vm_type(&self, row: &Record, numbers: &mut Numbers) -> Result<VmType, TraceError> {
        let cell = |column| trim(row.get(column).unwrap_or_default());
        let error = |column, cause: &str| {
            let name = self.names.get(column).unwrap_or_default();
            TraceError::value(row.line, name, cell(column), cause)
        };
        if row.iter().skip(self.names.cells.len()).any(|cell| !cell.is_empty()) {
            return Err(TraceError::at(
                row.line,
                "the row has more cells than the header; put quotes around values with commas",
            ));
        }
        let amount = |(name, column, suffix): &(Name, usize, Suffix)| match cell(*column) {
            text if is_blank(text) => Ok((name.clone(), Quantity::ZERO)),
            text => Ok((
                name.clone(),
                amount::parse(text, *suffix, numbers).map_err(|cause| error(*column, &cause))?,
            )),
        };
        let capacity = self.resources.iter().map(amount).collect::<Result<_, TraceError>>()?;
        let text = cell(self.price).trim_matches(['$', '€', '£', ' ']);
        numbers.normalize(number::split(text).0).map_err(|cause| error(self.price, cause))?;
        let price =
            numbers.plain.parse().ok().filter(|price| *price > 0.0).and_then(Price::per_hour);
        let price = price.ok_or_else(|| error(self.price, "is no price; write one above zero"))?;
        let vm_type = VmType::new(cell(self.name), capacity);
        // Each GPU is a separate device, so two jobs that each need 0.6 of a GPU cannot share one.
        let gpus = vm_type.capacity.get(&"gpu".into());
        let has_devices =
            gpus.is_whole() && (1..=limits::DEVICES).contains(&(gpus.millis() / 1000));
        Ok(VmType { price, devices: Vec::from_iter(has_devices.then(|| "gpu".into())), ..vm_type })
    }
}
