//! Parsing the value in a single cell.

use crate::{check, load};

#[test]
fn times() {
    const NOON: i64 = 1_709_294_400_000_000;
    for (text, flags, micros) in [
        ("1709294400.000001", "", NOON + 1),
        ("1.7092944E+09", "", NOON),
        ("-2.5", "", -2_500_000),
        ("0.0000015", "", 2),
        ("0.30000000000000004", "", 300_000),
        ("1,234.5", "", 1_234_500_000),
        ("1.234,5", "", 1_234_500_000),
        ("1 234", "", 1_234_000_000),
        ("1.234", "", 1_234_000),
        ("1,234", "--decimal=comma", 1_234_000),
        ("1,234", "--decimal=point", 1_234_000_000),
        ("1709294400000001499", "--time-unit=ns", NOON + 1),
        ("45352.5", "--time-unit=d", 3_918_456_000_000_000),
        ("2024-03-01T12:00:00.000001Z", "", NOON + 1),
        ("2024-03-01 13:00+01:00", "", NOON),
        ("2024-03-01 12:00:00 UTC", "--timezone=Asia/Tokyo", NOON),
        ("2024-03-01 13:00:00", "--timezone=Europe/Berlin", NOON),
        ("2024/03/01 12:00", "", NOON),
        ("01.03.2024 12:00", "", NOON),
        ("Mar 1, 2024 12:00 PM", "", NOON),
        ("03/01/2024 12:00", "--date-format=%m/%d/%Y %H:%M", NOON),
    ] {
        let expected = format!("_ {micros}..{} cpu=1 _ _", micros + 1_000_000);
        check(format!("arrival,duration_s,cpu\n\"{text}\",1,1"), flags, &[&expected]);
    }
}

#[test]
fn durations() {
    for (text, seconds) in [
        ("90", 90i64),
        ("1.5 h", 5400),
        ("1h30m", 5400),
        ("PT1H30M", 5400),
        ("01:30:00", 5400),
        ("2-01:30:00", 178_200),
        ("1d 2h", 93_600),
    ] {
        let expected = format!("_ 0..{0} cpu=1 _ {0}", seconds * 1_000_000);
        check(format!("arrival,duration,expected,cpu\n0,{text},{text},1"), "", &[&expected]);
    }
}

#[test]
fn amounts() {
    for (text, flags, millis) in [
        ("4 GiB", "", 4000 << 30),
        ("4gb", "", 4_000_000_000_000),
        ("1,5Gi", "", 1500 << 30),
        ("500m", "", 500),
        ("1.5E+03", "--unit=memory=Mi", 1_500_000 << 20),
        ("5e-1", "--unit=memory=Gi", 500 << 30),
        ("2Gi", "--unit=memory=Mi", 2000 << 30),
    ] {
        let trace = load(format!("arrival;end;memory\n0;1;{text}"), flags).unwrap();
        assert_eq!(trace.demands[0].get(&"memory".into()).millis(), millis, "{text}");
    }
}

#[test]
fn an_earlier_value_settles_the_decimal_mark() {
    check("arrival;end;cpu\n0,5;1.234;1,250", "", &["_ 500000..1234000000 cpu=1250m _ _"]);
}

/// Once the mark is known, values take a shorter path, which must agree with the general one.
#[test]
fn a_known_decimal_mark_changes_no_value() {
    for (time, amount) in [
        ("1.5", "1.5Gi"),
        ("0.000001", "1.5m"),
        ("0.0000015", "0.0001"),
        ("1709294400.123456", "1073741824"),
        ("7.", "2.5k"),
        ("1.5e3", "1.5e3"),
        ("00000000000000000001.5", "00000000000000000001.5"),
    ] {
        let file = format!("arrival,duration,memory\n{time},1,{amount}");
        let trace = load(&file, "--decimal=point").unwrap();
        assert_eq!(trace.demands, [format!("memory={amount}").parse().unwrap()]);
        assert_eq!(crate::jobs(&trace), crate::jobs(&load(&file, "").unwrap()));
    }
}
