//! Which column becomes which field, where several could.

use crate::{load_for, reads};

#[test]
fn a_request_beats_a_measurement_which_is_used_only_for_lack_of_one() {
    for header in ["%cpu,cpus", "CPU %,cores", "cpu (%),vcpus", "cpu_pct,ncpus"] {
        reads(format!("start,end,{header}\n0,9,350,2"), "", &["_ 0..9 cpu=2"], &[]);
    }
    let said = r#"cpu from "CPU %" (percent of one; a measurement"#;
    reads(
        "start,end,CPU %,%mem\n0,9,350,50\n1,9,12.5%,50",
        "",
        &["_ 0..9 cpu=3500m", "_ 1..9 cpu=125m"],
        &[said],
    );
}

#[test]
fn a_count_and_a_share_are_multiplied() {
    let jobs = ["_ 0..9 cpu=4,gpu=8", "_ 0..9 cpu=500m,gpu=460m", "_ 0..9 cpu=1"];
    let rows = "\n0,9,4000,8,1000\n0,9,500,1,460\n0,9,1000,0,0";
    reads(
        format!("start,end,cpu_milli,num_gpu,gpu_milli{rows}"),
        "",
        &jobs,
        &[r#"times the share in "gpu_milli""#],
    );
    reads("start,end,gpu_milli\n0,9,2500", "", &["_ 0..9 gpu=2500m"], &[]);
    let error = load_for(&["gpu=8"], "start,end,gpus,gpu_milli\n0,9,2,2000", "").unwrap_err();
    assert!(error.message.contains("more than a whole device"), "{error}");
}

#[test]
fn a_job_that_no_vm_holds_is_split_over_its_nodes() {
    let jobs = ["_ 0..9 gpu=8", "_ 0..9 gpu=8", "_ 1..9 gpu=4"];
    reads("start,end,gpu_num,node_num\n0,9,16,2\n1,9,4,2", "", &jobs, &["split 1 job"]);
}

#[test]
fn a_start_beats_a_submission() {
    for header in [
        "submit,start,end",
        "submit_time,started,end_time",
        "creation_time,scheduled_time,deletion_time",
    ] {
        reads(
            format!("{header},cpu\n0,70,100,1\n5,,80,1"),
            "",
            &["_ 0..30 cpu=1"],
            &["1 job that never started (line 3)"],
        );
    }
    reads(
        "submit,end,runtime,cpu\n0,100,30,1",
        "",
        &["_ 0..30 cpu=1"],
        &["its duration before its end"],
    );
    reads(
        "submit,end,cpu\n0,100,1",
        "",
        &["_ 0..100 cpu=1"],
        &["a submission, as nothing gives the start"],
    );
    reads("start,duration,finished,cpu\n0,30,true,1", "", &["_ 0..30 cpu=1"], &[]);
}

#[test]
fn zero_or_the_year_one_among_real_dates_means_never() {
    let unix = ("1738576800", "1738576860");
    let dates = ("2025-02-03T10:00:00Z", "2025-02-03T10:01:00Z");
    for ((start, end), never) in [
        (unix, "0"),
        (unix, "-1"),
        (dates, "0"),
        (dates, "0001-01-01T00:00:00Z"),
        (dates, "1970-01-01T00:00:00Z"),
    ] {
        let file = format!(
            "id,start,end,cpu\nqueued,{never},{end},1\ndone,{start},{end},1\nrunning,{start},{never},1"
        );
        let said = ["1 job that never started (line 2)", "1 job with no departure"];
        reads(file, "", &["done 0..60 cpu=1", "running 0..60 cpu=1"], &said);
    }
    reads("start,end,cpu\n0,9,1\n5,9,1", "", &["_ 0..9 cpu=1", "_ 5..9 cpu=1"], &[]);
}

#[test]
fn a_file_with_no_header_takes_one_from_the_options() {
    for file in [
        "a,x,0,60,2\nb,y,5,60,1",
        "My jobs\na\tx\t0\t60\t2\nb\ty\t5\t60\t1",
        "a  x 0 60  2\nb y  5 60 1",
    ] {
        let jobs = ["a 0..60 memory=2Gi", "b 5..60 memory=1Gi"];
        reads(
            file,
            "--header=id,_,start,end,memory (GiB)",
            &jobs,
            &[r#"memory from "memory (GiB)" (Gi)"#],
        );
    }
}

#[test]
fn sizes_go_to_jobs_that_have_none_by_class_or_label() {
    let file = "id,start,end,class,tags,cpu\na,0,9,build,,\nb,0,9,,\"x, queue=gpu\",\nc,0,9,build,,3\nd,0,9,lint,,";
    let sizes = "--size=build:cpu=8,mem=4Gi|--size=queue=gpu:gpu=1|--size=typo:cpu=1";
    let jobs = ["a 0..9 cpu=8,memory=4Gi", "b 0..9 gpu=1", "c 0..9 cpu=3,memory=4Gi"];
    reads(file, sizes, &jobs, &["gave 3 jobs a size", r#"classes "lint""#, r#"--size for "typo""#]);
    reads(
        file,
        &format!("--size=cpu=1|{sizes}"),
        &[jobs[0], jobs[1], jobs[2], "d 0..9 cpu=1"],
        &[],
    );
}

#[test]
fn a_list_of_vm_types_has_names_sizes_and_prices() {
    for file in [
        "instance_type,vcpu,memory_mib,gpus,gpu_model,usd_per_hour\nm,2,8192,0,,0.096",
        "Prices\nName;Price;CPUs;Memory\nm;0,096 €;2;8 GiB\n;;;\nTotal;1;2;8",
    ] {
        let (types, _) = fleetfit_trace::read_vm_types(file.as_bytes()).unwrap();
        let shown: Vec<_> =
            types.iter().map(|it| format!("{} {} {}", it.name, it.capacity, it.price)).collect();
        assert_eq!(shown, ["m cpu=2,memory=8Gi 0.096"]);
    }
    for (header, said) in [
        ("name,cpu,memory,price_per_day", "not in whole money for an hour"),
        ("name,cpu,memory,price (cents/hour)", "not in whole money for an hour"),
        ("name,cpu,Total Mem,price", "may or may not be the VM's memory"),
        ("name,cpu,cpu,price", "may or may not be the VM's cpu"),
    ] {
        let error =
            fleetfit_trace::read_vm_types(format!("{header}\nm,2,8,1").as_bytes()).unwrap_err();
        assert!(error.message.contains(said), "{error}");
    }
}
