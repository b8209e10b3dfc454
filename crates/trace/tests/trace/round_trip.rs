//! Building, stepping through and writing traces.

use std::time::Duration;

use fleetfit_core::{Resources, Timestamp};
use fleetfit_trace::Step::{Arrive, Depart};
use fleetfit_trace::{TraceBuilder, TraceWriter};

use crate::{jobs, load};

#[test]
fn departures_come_first_at_equal_times() {
    let trace = load("id,arrival,end,cpu\nc,5,6,1\na,0,5,1\n,0,5,1\nd,5,7,1", "").unwrap();
    let ids: Vec<_> = (0..5).map(|index| trace.id(index)).collect();
    assert_eq!(ids, [Some("a"), None, Some("c"), Some("d"), None]);
    assert_eq!(trace.demands.len(), 1);
    let expected = [
        (0, Arrive(0)),
        (0, Arrive(1)),
        (5, Depart(0)),
        (5, Depart(1)),
        (5, Arrive(2)),
        (5, Arrive(3)),
        (6, Depart(2)),
        (7, Depart(3)),
    ];
    let expected = expected.map(|(secs, step)| (Timestamp::from_secs(secs), step));
    assert_eq!(trace.steps().collect::<Vec<_>>(), expected);
}

#[test]
fn sorting_keeps_the_order_of_equal_arrivals() {
    let mut builder = TraceBuilder::new();
    let demand: Resources = "cpu=1".parse().unwrap();
    for row in 0..1000 {
        let (arrival, departure) = (Timestamp::from_secs(row % 3), Timestamp::from_secs(row));
        builder.push(None, arrival, departure, &demand, None, None);
    }
    let trace = builder.finish();
    assert_eq!((trace.jobs.len(), trace.notices.zero_length.count), (997, 3));
    assert!(trace.jobs.is_sorted_by_key(|job| (job.arrival, job.departure)));
}

#[test]
fn what_is_written_reads_back() {
    let texts = [
        "=1+1",
        "'=x",
        "'a",
        "-",
        "@",
        " a ",
        "a,\"b\"",
        "a\r\n\nb",
        "#1",
        "null",
        "\u{feff}a",
        "é",
        "a\x1a",
        "\ta",
        "Total",
        "\u{1b}[2J\\u{41}",
        "'\\a",
        "\u{9b}\u{202e}",
    ];
    let mut builder = TraceBuilder::new();
    for (index, text) in (0..).zip(texts) {
        let demand = format!("cpu={}m,memory={index}Mi", index + 1).parse().unwrap();
        let arrival = Timestamp::from_micros(index * 1_234_001 - 1_234_000);
        let departure = Timestamp::from_micros(i64::MAX >> index);
        let hint = (index % 2 == 0).then(|| Duration::from_millis(index as u64 * 617));
        builder.push(Some(text), arrival, departure, &demand, Some(text), hint);
    }
    let (trace, mut file) = (builder.finish(), Vec::new());
    trace.write_csv(&mut file).unwrap();
    assert_eq!(trace.jobs.len(), texts.len());
    assert!(!String::from_utf8_lossy(&file).contains(|c: char| c.is_control() && c != '\n'));
    assert_eq!(jobs(&load(file, "").unwrap()), jobs(&trace));
}

#[test]
fn formulas_stay_text_and_no_resource_is_lost() {
    let mut file = Vec::new();
    let mut writer = TraceWriter::new(&mut file, ["cpu"]).unwrap();
    let at = Timestamp::from_micros(1_050_000);
    writer.write(Some("=A1"), at, None, &"cpu=0.5".parse().unwrap(), Some("@x"), None).unwrap();
    let error = writer.write(None, at, None, &"gpu=1".parse().unwrap(), None, None).unwrap_err();
    assert_eq!(error.to_string(), "a job needs gpu, but the trace has no column for it");
    writer.flush().unwrap();
    drop(writer);
    let expected = "job_id,arrival,departure,class,expected_duration,cpu\n'=A1,1.05,,'@x,,500m\n";
    assert_eq!(String::from_utf8(file).unwrap(), expected);
}
