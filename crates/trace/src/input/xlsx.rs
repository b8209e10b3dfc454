//! Reads Excel workbooks. A sheet is converted to tab-separated lines, and then read like any other table.

use std::fmt::Write;
use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, Xlsx};
use fleetfit_core::Quoted;

use crate::TraceError;
use crate::error::list;
use crate::input::limits::{COLUMNS, Limits};
use crate::input::lines::Lines;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

/// The most rows that Excel allows in a sheet.
const ROWS: u32 = 1 << 20;
const SHEETS: usize = 32;

/// Calls `read` with each sheet's quoted name and lines, until it succeeds on one. If `wanted` is not empty, only the
/// sheets that it names are tried.
pub(crate) fn read<T>(
    bytes: &[u8],
    wanted: &[String],
    limits: Limits,
    read: impl Fn(&str, Lines) -> Result<T, TraceError>,
) -> Result<T, TraceError> {
    let room = limits.unpacked_bytes(bytes.len() as u64);
    check_size(bytes, room, limits)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let (names, mut first_error) = (workbook.sheet_names(), None);
    for name in names.iter().filter(|name| wanted.is_empty() || wanted.contains(name)).take(SHEETS)
    {
        let others = if names.len() > 1 { format!(" of {}", names.len()) } else { String::new() };
        let sheet = format!("{}{others}", Quoted(name));
        let text = text_of(&mut workbook, name, room as usize, limits);
        match text.and_then(|text| read(&sheet, Lines::new(text.as_bytes(), limits))) {
            Ok(read) => return Ok(read),
            Err(error) => {
                let error = TraceError {
                    message: format!("in the sheet {sheet}, {}", error.message),
                    ..error
                };
                // An error about a value shows that this is the right sheet, so try no others.
                if error.column.is_some() {
                    return Err(error);
                }
                first_error.get_or_insert(error);
            }
        }
    }
    Err(first_error.unwrap_or_else(|| {
        TraceError::new(format!("there is no such sheet among {}", list(&names)))
    }))
}

/// Checks how large the archive is when unpacked. It can lie about its sizes, so this unpacks it and
/// discards the output.
fn check_size(bytes: &[u8], mut room: u64, limits: Limits) -> Result<(), TraceError> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    for at in 0..archive.len() {
        let part = archive.by_index(at).map_err(damaged)?;
        let size =
            io::copy(&mut part.take(room.saturating_add(1)), &mut io::sink()).map_err(damaged)?;
        room = room.checked_sub(size).ok_or_else(|| TraceError::new(limits.too_packed()))?;
    }
    Ok(())
}

fn text_of(
    workbook: &mut Workbook,
    name: &str,
    room: usize,
    limits: Limits,
) -> Result<String, TraceError> {
    let mut cells = workbook.worksheet_cells_reader(name).map_err(damaged)?;
    let (mut text, mut at) = (String::new(), (0, 0));
    // Excel does not store empty cells at a row's end, so pad each row to keep it from looking cut off.
    let mut last_column = 0;
    let tabs =
        |text: &mut String, count: u32| text.extend(std::iter::repeat_n('\t', count as usize));
    while let Some(cell) = cells.next_cell().map_err(damaged)? {
        let (row, column) = cell.get_position();
        if *cell.get_value() == DataRef::Empty {
            continue;
        } else if (row, column) < at || row >= ROWS || column as usize >= COLUMNS {
            return Err(damaged("a cell is out of place"));
        } else if text.len() > room {
            return Err(TraceError::new(limits.too_packed()));
        } else if row > at.0 {
            tabs(&mut text, last_column - at.1);
            text.extend(std::iter::repeat_n('\n', (row - at.0) as usize));
            at.1 = 0;
        }
        tabs(&mut text, column - at.1);
        (at, last_column) = ((row, column), last_column.max(column));
        write_cell(&mut text, cell.get_value());
    }
    tabs(&mut text, last_column - at.1);
    Ok(text)
}

fn write_cell(text: &mut String, value: &DataRef) {
    let mut quoted =
        |cell: &str| write!(text, "\"{}\"", cell.replace('"', "\"\"").replace(['\n', '\r'], " "));
    // Writing to a string cannot fail.
    _ = match value {
        DataRef::SharedString(cell) => quoted(cell),
        DataRef::String(cell) | DataRef::DateTimeIso(cell) | DataRef::DurationIso(cell) => {
            quoted(cell)
        }
        DataRef::Int(number) => write!(text, "{number}"),
        DataRef::Float(number) if number.fract() == 0.0 => write!(text, "{number}"),
        // Keep only Excel's 15 digits, because noise beyond them would round an amount up. The number is written
        // without a point, so that it suits either decimal mark.
        DataRef::Float(number) => {
            let shown = format!("{number:.14e}");
            let (digits, power) = shown.split_once('e').unwrap_or((&shown, ""));
            write!(text, "{}e{}", digits.replace('.', ""), power.parse().unwrap_or(0) - 14)
        }
        DataRef::Bool(flag) => write!(text, "{flag}"),
        // Excel stores a bare time of day in the same way as a duration.
        DataRef::DateTime(time)
            if time.is_duration() || !(1000.0..3e6).contains(&time.as_f64()) =>
        {
            write!(text, "{}ms", (time.as_f64() * 86_400_000.0).round())
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            write!(
                text,
                "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}"
            )
        }
        DataRef::Error(error) => write!(text, "{error}"),
        DataRef::Empty => Ok(()),
    };
}

fn damaged(cause: impl ToString) -> TraceError {
    TraceError::new(format!(
        "the file is a zip archive, but no sound Excel workbook ({}); unpack it, or save it as CSV",
        Quoted(&cause.to_string())
    ))
}
