//! Each error says where the problem is, what it is, and how to fix it.

use crate::refuses;

#[test]
fn rows() {
    for (row, expected) in [
        (r#"0,"1,234",1"#, r#"line 3, column "End": "1,234" can be read two ways; give --decimal"#),
        (r#"0.5,"1,5",1"#, r#""1,5" has a decimal comma, but earlier values"#),
        ("01/02/2024,1,1", r#"column "arrival": "01/02/2024" does not show which part is the day"#),
        ("01/02/03,1,1", "does not show which part is the day"),
        ("2024-02-30,1,1", "is not a time"),
        ("5,2024-01-01,1", "mixes dates and numbers"),
        ("2024-01-01T00:00Z,2024-01-02T00:00,1", "with and without an offset"),
        ("1709294400000,1,1", "give --time-unit ms"),
        ("1e999999999,1,1", "is thousands of years"),
        ("5,4,1", r#"column "End": "4" is before the arrival "5""#),
        ("0,1,-1", r#"column "cpu": "-1" is negative"#),
        ("0,1,\x1b[2J", r#""\u{1b}[2J" is not a number"#),
        ("0,1", "line 3: the header has 3 cells, but this row has 2"),
        ("0,1,0,5", "this row has 4; put quotes"),
        ("0,\"1,1\n0,1,1", "line 3: a quote opens here"),
        (&"9".repeat(2 << 20), "line 3: the line is longer than 1 MiB"),
    ] {
        refuses(format!("arrival,End,cpu\r\n\r\n{row}\r\n"), "", expected);
    }
}

#[test]
fn files_and_options() {
    let deep = format!("{}1{}", "{\"a\":".repeat(100_000), "}".repeat(100_000));
    let repeated_hour = "arrival,duration,cpu\n2024-10-27 02:30,1,1";
    for (file, flags, expected) in [
        ("", "", "no header and no jobs"),
        (
            "Jobs\nt,end,cpu\n0,1,1",
            "",
            r#"line 2: no column gives arrival among "t", "end", "cpu""#,
        ),
        ("arrival,end,disk\n0,1,1", "", r#"a resource of the VM ("cpu", "memory")"#),
        ("start_time,start,end,cpu", "", r#"both "start_time" and "start" could give arrival"#),
        ("arrival,end,cpu", "--column=memory=ram", r#"memory="ram" matches none"#),
        ("arrival,end,cpu", "--column=disk=x", r#""disk" is not a field"#),
        ("arrival,end,cpu", "--unit=cpu=h", r#""h" is not a unit of cpu"#),
        ("arrival,end,cpu", "--encoding=elvish", r#""elvish" is unknown"#),
        ("arrival,end,cpu\n0,,1", "--unfinished=error", "line 2: the job has no departure"),
        ("arrival;end;cpu\n0;1.234;1", "", "can be read two ways"),
        ("arrival,duration,cpu\n0,10:30,1", "", "could be hours and minutes"),
        (repeated_hour, "--timezone=Europe/Berlin", "when the clocks change"),
        ("PK\x03\x04", "", "save it as CSV"),
        ("[1, 2]", "--format=json", "has no list of jobs"),
        ("a,0,60,2\nb,5,60,2", "", "name its 4 columns in order, as in --header"),
        ("a,0,60,2,9", "--header=id,start,end,cpu", "--header has 4 names, but this row has 5"),
        ("arrival,end", "--size=disk=1", "disk, which no VM type has"),
        (&"a long name,".repeat(99), "", "and 89 more"),
        (r#"{"arrival":0,"cpu":1,"cpu":2}"#, "", "is a second value"),
        (r#"{"arrival":0,"cpu":1}"#, "", "no column gives departure or duration"),
        (&deep, "", "is nested over 32 deep"),
        ("1 0 0 5 1 -1 -1 1 -1 -1 1 1", "", "line 1: an SWF row has 18 fields, but this has 12"),
    ] {
        refuses(file, flags, expected);
    }
    refuses(b"arrival,end,cpu,class\n0,1,1,caf\xe9", "", "is not UTF-8; name the encoding");
}
