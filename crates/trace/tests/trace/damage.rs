//! Cut and altered files, fed to every reader. Each must give jobs or a short error, with no panic and
//! within the allocator's limit. `FLEETFIT_TEST_DAMAGES` sets how many are tried of each.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::samples::*;
use crate::workbook::{SHEET, workbook};
use crate::{gzip, load_for};

const OTHERS: [&str; 4] = [
    "id,submit,end,duration,cpu %,num_gpu,gpu_milli,class\n\"a\",1.5e3,2 000,1h30m,12.5%,2,500,'\\\\u{1b}\n",
    "; A remark\n1 0 10 30 4 -1 -1 4 60 1048576 1 5 1 -1 1 -1 -1 -1 more\n",
    r#"{"data": {"jobs": [{"start": "2025-02-03 10:00", "duration": "PT1H", "resources": {"memory": "4 GiB"}, "tags": ["big"]}]}}"#,
    "name;cpu;memory (GiB);price\nsmall;2;8;0,096\n",
];
const PIECES: [&str; 24] = [
    "",
    "\n",
    "\r",
    "\"",
    "\\",
    ",",
    "|",
    "\t",
    "{",
    "}",
    "[",
    "]",
    ":",
    "-",
    "+",
    "%",
    "é",
    "\u{feff}",
    "0",
    "null",
    "1e999",
    "99999999",
    "18446744073709551615",
    "-9223372036854775808",
];

fn damaged(sound: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..=bytes.len());
        let to = bytes.len().min(at + rng.random_range(0..12));
        match rng.random_range(0..8) {
            0 => bytes.truncate(at),
            1 => bytes[at..to].iter_mut().for_each(|byte| *byte = rng.random()),
            2 => _ = bytes.splice(at..at, bytes[at..to].repeat(rng.random_range(1..100))),
            3..5 => {
                _ = bytes.splice(at..to, PIECES.choose(rng).into_iter().flat_map(|it| it.bytes()))
            }
            _ => _ = bytes.splice(at..at, PIECES.choose(rng).into_iter().flat_map(|it| it.bytes())),
        }
    }
    bytes
}

#[test]
fn damaged_files_give_jobs_or_a_short_error() {
    let rounds = std::env::var("FLEETFIT_TEST_DAMAGES").map_or(150, |count| count.parse().unwrap());
    let exports = [
        SACCT,
        SACCT_FIXED,
        SACCT_JSON,
        NEXTFLOW,
        NEXTFLOW_RAW,
        PODS,
        BATCH,
        GITHUB,
        GITLAB,
        BUILDKITE,
    ];
    let (packed, mut outcomes) = ([workbook(SHEET.as_bytes()), gzip(SACCT.as_bytes())], [0; 2]);
    for seed in 0..rounds {
        let rng = &mut StdRng::seed_from_u64(seed);
        let sound = exports
            .iter()
            .chain(&OTHERS)
            .map(|it| it.as_bytes())
            .chain(packed.iter().map(Vec::as_slice));
        let mut files: Vec<_> = sound.map(|sound| damaged(sound, rng)).collect();
        files.push(workbook(&damaged(SHEET.as_bytes(), rng)));
        for file in files {
            let outcome = load_for(
                &["cpu=64,memory=256Gi,gpu=8"],
                &file,
                "--size=cpu=1|--size=big:cpu=8|--max-rows=100000",
            );
            outcomes[usize::from(outcome.is_ok())] += 1;
            let errors = fleetfit_trace::read_vm_types(&file[..]).err();
            let words = match outcome {
                Ok(trace) => {
                    assert!(
                        trace.jobs.iter().all(|job| job.arrival < job.departure),
                        "seed {seed}"
                    );
                    trace.notices.lines()
                }
                Err(error) => vec![error.to_string()],
            };
            for line in words.into_iter().chain(errors.map(|error| error.to_string())) {
                assert!(
                    line.chars().count() < 1500 && !line.contains(char::is_control),
                    "seed {seed}: {line:?}"
                );
            }
        }
    }
    assert!(outcomes.iter().all(|count| *count > rounds), "{outcomes:?}");
}
