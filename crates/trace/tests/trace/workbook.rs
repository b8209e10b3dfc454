//! Excel's workbooks.

use std::io::{Cursor, Write};

use crate::{reads, refuses};

/// Style 1 is a date, and 2 a length of time.
pub(crate) const SHEET: &str = r#"
    <row r="1"><c r="A1" t="s"><v>0</v></c></row>
    <row r="3"><c r="B3" t="s"><v>1</v></c><c r="C3" t="s"><v>2</v></c><c r="D3" t="s"><v>3</v></c><c r="E3" t="s"><v>4</v></c><c r="F3" t="s"><v>5</v></c></row>
    <row r="4"><c r="B4" t="inlineStr"><is><t>a"b</t></is></c><c r="C4" s="1"><v>45691.416666666664</v></c><c r="D4" s="2"><v>1.25</v></c>
        <c r="E4"><f>0.1+0.2</f><v>0.30000000000000004</v></c><c r="F4"><v>4</v></c></row>
    <row r="5"><c r="B5"><v>7</v></c><c r="C5" s="1"><v>45691.417361111111</v></c><c r="D5" s="2"><v>6.9444444444444447E-4</v></c><c r="E5"><v>2</v></c></row>"#;

/// Its first sheet is empty, and its second has these rows.
pub(crate) fn workbook(rows: &[u8]) -> Vec<u8> {
    let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let related = |id: &str, kind: &str, to: &str| {
        format!(r#"<Relationship Id="{id}" Type="{kinds}/{kind}" Target="{to}"/>"#)
    };
    let relations = |all: String| format!("<Relationships>{all}</Relationships>").into_bytes();
    let sheet =
        |rows: &[u8]| [b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat();
    let words = ["Jobs", "ID", "Start", "Duration", "CPUs", "Memory (GiB)"]
        .map(|word| format!("<si><t>{word}</t></si>"));
    let sheets =
        r#"<sheet name="Notes" sheetId="1" r:id="a"/><sheet name="Jobs" sheetId="2" r:id="b"/>"#;
    let styles = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="46"/></cellXfs></styleSheet>"#;
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in [
        ("_rels/.rels", relations(related("a", "officeDocument", "xl/workbook.xml"))),
        (
            "xl/workbook.xml",
            format!(r#"<workbook xmlns:r="{kinds}"><sheets>{sheets}</sheets></workbook>"#).into(),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            relations(
                related("a", "worksheet", "worksheets/1.xml")
                    + &related("b", "worksheet", "worksheets/2.xml"),
            ),
        ),
        ("xl/sharedStrings.xml", format!("<sst>{}</sst>", words.concat()).into()),
        ("xl/styles.xml", styles.into()),
        ("xl/worksheets/1.xml", sheet(b"")),
        ("xl/worksheets/2.xml", sheet(rows)),
    ] {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).expect("a name");
        archive.write_all(&content).expect("writing to memory");
    }
    archive.finish().expect("writing to memory").into_inner()
}

#[test]
fn the_sheet_with_jobs_is_read_with_its_dates_and_durations() {
    let (file, jobs) =
        (workbook(SHEET.as_bytes()), ["a\"b 0..108000 cpu=300m,memory=4Gi", "7 60..120 cpu=2"]);
    reads(&file, "", &jobs, &[r#"in the sheet "Jobs""#, "blank amount as zero in 1 job (line 5)"]);
    refuses(&file, "--sheet=Notes", r#"in the sheet "Notes" of 2, the file has no header"#);
    reads(&file, "--decimal=comma", &jobs, &[]);
    refuses(&file, "--sheet=Other", r#"among "Notes", "Jobs""#);
    refuses(
        workbook(SHEET.replace("<v>4</v></c></row>", "<v>-4</v></c></row>").as_bytes()),
        "",
        "line 4, column",
    );
}
