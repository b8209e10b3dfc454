//! Files that are far larger than they look.

use crate::workbook::workbook;
use crate::{brief, gzip, refuses};

#[test]
fn a_gigabyte_in_a_small_file_is_refused_early() {
    for (first, row) in [("arrival,end,cpu\n", "0,1,1\n"), ("", "\n"), ("[", " ")] {
        let megabyte = gzip(row.repeat((1 << 20) / row.len()).as_bytes());
        refuses(
            [gzip(first.as_bytes()), megabyte.repeat(1024)].concat(),
            "",
            "raise --max-expansion",
        );
    }
    refuses(workbook(&vec![b' '; 3 << 20]), "", "raise --max-expansion");
}

#[test]
fn a_flag_raises_each_limit() {
    let padded = gzip(
        format!("[{{\"start\": 0, \"end\": 1, \"cpu\": 1}}{}]", " ".repeat(3 << 20)).as_bytes(),
    );
    refuses(&padded, "", "raise --max-expansion");
    assert_eq!(brief(&padded, "--max-expansion=2000").0.len(), 1);
    for file in [
        "start,end,cpu\n".to_owned() + &"0,1,1\n".repeat(5),
        r#"{"start": 0, "end": 1, "cpu": 1}"#.repeat(5),
    ] {
        refuses(&file, "--max-rows=4", "over 4 rows");
        assert_eq!(brief(&file, "--max-rows=5").0.len(), 5);
    }
    refuses("\n".repeat(9), "--max-rows=4", "over 4 rows");
    refuses("JobID|Start|End|NCPUS|NNodes\n1|0|1|4000000000|4000000000", "", "raise --max-rows");
}
