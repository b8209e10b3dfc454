//! Adoption: a job passes from one program to another.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn held_by(holder: &str, name: &str, demand: &str) -> JobSpec {
    let labels = [(HOLDER_LABEL, holder), ("map", "harbour")].into_iter().collect();
    let rules = Rules { lease: Some(Duration::from_secs(10)), ..Rules::default() };
    JobSpec { labels, request_id: holder.into(), rules: Some(rules.into()), ..job(name, demand) }
}

fn labels_after_adoption() -> Labels {
    [(HOLDER_LABEL, "new"), (ADOPTIONS_LABEL, "1"), ("map", "harbour")].into_iter().collect()
}

fn adopt(bench: &mut Bench, spec: JobSpec, terms: Terms) -> Result<Option<Arc<Job>>, Refusal> {
    bench.step(|fleet, now| fleet.adopt(spec, terms, now))
}

#[test]
fn an_adopted_job_keeps_its_place_and_starts_a_new_term() {
    let mut bench = Bench::new(PoolSpec { max_vms: Some(1), ..pool("cpu=8") });
    let terms = Terms::queued(0);
    for name in ["runs", "first", "second"] {
        let spec = held_by("old", name, "cpu=8");
        bench.step(|fleet, now| fleet.place_on_terms(spec, terms, now)).unwrap();
    }
    bench.cloud();
    bench.wait(8);
    for name in ["second", "first", "runs", "runs"] {
        let (before, new) = (bench.job(name), held_by("new", name, "cpu=8"));
        let job = adopt(&mut bench, new.clone(), terms).unwrap().unwrap();
        let new = JobSpec { labels: labels_after_adoption(), ..new };
        assert_eq!(
            *job,
            Job { spec: JobSpec { pool: "default".into(), ..new }, ..Job::clone(&before) }
        );
    }
    let adoptions = bench
        .events
        .iter()
        .filter(|it| matches!(it.change, Change::Pool(_, PoolChange::Adopted(..))));
    assert_eq!(adoptions.count(), 3, "a repeat changes nothing");
    bench.wait(8);
    bench.restart(2);
    bench.release("runs");
    assert_eq!(bench.job("first").state, JobState::Running);
}

#[test]
fn only_a_live_job_with_the_same_needs_is_adopted() {
    let (mut bench, terms) = (Bench::new(pool("cpu=8")), Terms::default());
    assert_eq!(adopt(&mut bench, held_by("new", "a", "cpu=1"), terms), Ok(None));
    bench.try_place(held_by("old", "a", "cpu=1")).unwrap();
    let refusal = adopt(&mut bench, held_by("new", "a", "cpu=2"), terms).unwrap_err();
    assert!(refusal.reason == Reason::JobExists && refusal.message.contains("other resources"));

    let listed = |bench: &mut Bench, previous, new: &str| {
        bench.step(|fleet, now| {
            fleet.adopt_listed(&id("a"), previous, (new, Some(&new.into())), now)
        })
    };
    assert_eq!(listed(&mut bench, "old", "new").unwrap().spec.labels, labels_after_adoption());
    assert!(listed(&mut bench, "old", "new").is_ok(), "a retry gets the same answer");
    assert_eq!(listed(&mut bench, "old", "rival").unwrap_err().reason, Reason::UnknownJob);

    // A late copy of the adoption must not take a newer job that has the same id.
    bench.release("a");
    bench.try_place(held_by("newer", "a", "cpu=1")).unwrap();
    assert_eq!(adopt(&mut bench, held_by("new", "a", "cpu=1"), terms), Ok(None));
}
