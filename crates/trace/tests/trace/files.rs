//! The same job history must read alike, however its file was saved.

use crate::{check, gzip, load};

const PLAIN: &str = "job_id,arrival,departure,class,cpu,memory\na,0,1.5,é,0.5,4Gi\nb,1,3,,2,1Gi\n";
const JOBS: [&str; 2] =
    ["a 0..1500000 cpu=500m,memory=4Gi é _", "b 1000000..3000000 cpu=2,memory=1Gi _ _"];

#[test]
fn layouts() {
    for file in [
        PLAIN.into(),
        PLAIN.trim_end().into(),
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', ",\n\n,,,\n"),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', " | "),
        PLAIN.replace(',', ";").replace('.', ","),
        PLAIN.replace(",é,", ", \"é\" ,"),
        PLAIN.replace("\nb", "\n# note\njob_id,arrival,departure,class,cpu,memory\nb"),
        PLAIN.replacen('\n', "\n---|---|---\n", 1).replace(',', "|"),
        format!("sep=,\nJobs, by \"start\n\n{PLAIN}\x1a"),
        format!("```csv\n{PLAIN}```\n"),
        format!("{PLAIN}Total,1,4.5,,2.5,5Gi\n"),
        "Mem (GiB), CPUs ,Duration [ms],Start Time,CLASS,ID\n1,2,2000,1,,b\n4,.5,1500,0,é,a".into(),
        r#"{"id":"a","arrival":0,"end":1.5,"class":"\u00e9","resources":{"cpu":0.5,"memory":"4Gi"}}
           {"resources":{"memory":1073741824,"cpu":"2"},"id":"b","arrival":1,"duration":2}"#
            .into(),
    ] {
        check(file, "", &JOBS);
    }
}

#[test]
fn encodings_and_compression() {
    let marked = format!("\u{feff}{PLAIN}");
    let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let latin: Vec<_> = PLAIN.chars().map(|c| c as u8).collect();
    let (front, back) = PLAIN.as_bytes().split_at(50);
    for (file, flags) in [
        (marked.clone().into_bytes(), "--encoding=windows-1252"),
        (marked.clone().into_bytes(), ""),
        (little(&marked), ""),
        (little(PLAIN), ""),
        (big(&marked), ""),
        (big(PLAIN), ""),
        (latin, "--encoding=latin-1"),
        (gzip(&little(&marked)), ""),
        ([gzip(front), gzip(back)].concat(), ""),
    ] {
        check(file, flags, &JOBS);
    }
}

#[test]
fn a_cut_gzip_file_is_refused() {
    let file = gzip(format!("arrival,end,cpu\n{}", "0,1,1\n".repeat(50_000)).as_bytes());
    let error = load(&file[..file.len() - 9], "").unwrap_err().to_string();
    assert!(error.contains("cut short"), "{error}");
}

#[test]
fn flags_map_columns_and_units() {
    check(
        "start,t0,t1,Req Mem\n9,1,2,512\n",
        "--column=arrival=t0|--column=departure=T1|--column=memory=req mem|--unit=memory=Mi\
         |--time-unit=min",
        &["_ 60000000..120000000 memory=512Mi _ _"],
    );
}

#[test]
fn a_job_may_be_named_like_a_comment_or_a_total() {
    let expected = ["Total 0..1000000 cpu=1 _ _", "#2 0..1000000 cpu=1 _ _"];
    check("id,arrival,end,cpu\nTotal,0,1,1\n#2,0,1,1\n", "", &expected);
}

#[test]
fn standard_workload_format() {
    let rows = "1 0 10 30 4 -1 -1 4 60 1048576 1 5 1 -1 1 -1 -1 -1\n\
                2 3 -1 -1 -1 -1 -1 4 60 -1 5 5 1 -1 1 -1 -1 -1\n\
                3 5 0 1.5 -1 12.5 2048 2 -1 -1 1 -1 1 -1 1 -1 -1 -1\n";
    let file = "; Note: a remark\n".repeat(200) + rows;
    let third = "3 5000000..6500000 cpu=2,memory=4Mi _ _";
    check(&file, "", &[third, "1 10000000..40000000 cpu=4,memory=4Gi u5 60000000"]);
    check(&file, "--swf-arrival=submit", &["1 0..30000000 cpu=4,memory=4Gi u5 60000000", third]);
    assert_eq!(load(&file, "").unwrap().notices.never_ran.first_lines, [202]);
}
