//! Repeated, late and conflicting requests.

use fleetfit_core::*;

use crate::bench::*;

fn marked(request_id: &str) -> JobSpec {
    JobSpec { request_id: request_id.into(), ..job("a", "cpu=1") }
}

#[test]
fn a_late_retry_cannot_bring_an_ended_job_back() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.try_place(marked("first")).unwrap();
    bench.release("a");
    let second = bench.try_place(marked("second")).unwrap();
    bench.restart(2);

    let late = bench.try_place(marked("first")).unwrap();
    assert_eq!((late.state, late.vm.number), (JobState::Released, 1));
    assert_eq!(bench.fleet.job(&id("a")).unwrap(), second);
}

#[test]
fn another_request_for_a_live_id_is_refused() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.try_place(marked("first")).unwrap();
    for (request, field) in [(job("a", "cpu=2"), "resources"), (marked("second"), "request_id")] {
        let refusal = bench.try_place(request).unwrap_err();
        assert_eq!(refusal.reason, Reason::JobExists);
        assert!(refusal.message.contains(field), "{refusal}");
    }
    assert_eq!(bench.place("a", "cpu=1000m"), 1);
}

#[test]
fn ended_jobs_are_remembered_up_to_the_retention() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.fleet = Fleet::new(Retention { jobs: 2, vms: 2 });
    bench.step(|fleet, now| fleet.configure(&[pool("cpu=4")], now)).unwrap();
    for name in ["a", "b", "c"] {
        bench.place(name, "cpu=1");
        assert!(bench.release(name).closed_vm);
    }
    assert!(!bench.release("b").closed_vm);
    assert_eq!(bench.fleet.job(&id("a")).unwrap_err().reason, Reason::UnknownJob);
}

#[test]
fn each_request_for_one_id_is_remembered_up_to_the_retention() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.fleet = Fleet::new(Retention { jobs: 3, vms: 3 });
    bench.step(|fleet, now| fleet.configure(&[pool("cpu=4")], now)).unwrap();
    for request in ["1", "2", "", "4"] {
        bench.try_place(marked(request)).unwrap();
        bench.release("a");
    }
    let retries = ["4", "2", "1"].map(|request| bench.try_place(marked(request)).unwrap());
    assert_eq!(retries.map(|job| job.vm.number), [4, 2, 5]);
}
