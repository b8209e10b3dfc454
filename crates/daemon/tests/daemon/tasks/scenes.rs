//! Lasting faults, restores, and large arrays, each as one scenario.

use fleetfit_core::VmId;
use fleetfit_provider::Notice;
use fleetfit_tasks::{Cause, ErrorKind, State};
use tokio::time::Instant;

use super::machines::Command;
use super::{PLAIN, Site, request};
use crate::world::*;

const LONG: Command = Command { seconds: 100_000, ..PLAIN };

impl Site {
    async fn ends(&self, id: &str) -> Vec<Option<Cause>> {
        self.task(id).await.attempts.iter().map(|it| it.end.as_ref().map(|end| end.cause)).collect()
    }

    async fn vm_of(&self, id: &str) -> VmId {
        self.task(id).await.attempts.last().unwrap().vm
    }

    fn starts(&self) -> usize {
        self.machines.lock().runs.len()
    }
}

#[tokio::test(start_paused = true)]
async fn an_array_that_runs_one_at_a_time_keeps_its_vm() {
    let site = Site::started().await;
    let mut one_by_one = request("a", "1-20", PLAIN);
    one_by_one.max_parallel = 1;
    site.submit(one_by_one, 100).await.unwrap();
    assert_eq!(
        site.tasks().summary("a", secs(1000)).await.unwrap().counts.of(State::Succeeded),
        20
    );
    assert_eq!(site.world.outside.cloud.launched(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_huge_array_keeps_few_jobs_and_holds_up_neither_a_later_task_nor_its_own_cancellation() {
    let mut site = Site::new(0).await;
    site.world.spec.max_vms = Some(2);
    site.world.outside.record.lock().skips_tasks = true;
    site.restart().await;
    site.submit(request("huge", "1-100000", PLAIN), 0).await.unwrap();
    site.submit(request("later", "", PLAIN), 0).await.unwrap();
    assert!(site.world.run(|fleet, now| fleet.pools(now)[0].queued_jobs).await < 100);
    assert_eq!(
        site.tasks().summary("later", secs(300)).await.unwrap().counts.of(State::Succeeded),
        1
    );
    let started = site.starts();
    assert!(site.tasks().cancel("huge").await.unwrap() > 99_900);
    assert!(site.tasks().summary("huge", secs(60)).await.unwrap().counts.have_all_ended());
    assert!(site.starts() <= started + 4);
}

#[tokio::test(start_paused = true)]
async fn tasks_wait_while_their_pool_is_shut_down_and_use_no_retry() {
    let mut site = Site::new(0).await;
    site.world.spec.max_vms = Some(1);
    site.restart().await;
    let mut many = request("a", "1-80", PLAIN);
    many.retries = 0;
    site.submit(many, 0).await.unwrap();
    wait(30).await;
    site.world.run(|fleet, now| fleet.shut_down(&"default".into(), false, now)).await.unwrap();
    let stopped = site.tasks().summary("a", secs(3600)).await.unwrap();
    assert!(stopped.obstacle.unwrap().contains("fleetfit resume default"));
    assert_eq!(
        (stopped.counts.of(State::Failed), site.world.outside.cloud.instances()),
        (0, vec![])
    );

    site.world.run(|fleet, now| fleet.resume(&"default".into(), now)).await.unwrap();
    let resumed = site.tasks().summary("a", secs(3600)).await.unwrap();
    assert_eq!((resumed.counts.of(State::Succeeded), site.starts()), (80, 80));
}

#[tokio::test(start_paused = true)]
async fn a_spot_notice_stops_a_command_in_time_to_store_its_results_and_it_runs_elsewhere() {
    let site = Site::started().await;
    site.submit(request("a", "", LONG), 0).await.unwrap();
    wait(60).await;
    let vm = site.vm_of("a").await;
    let provider_id = site.machines.lock().provider_id(vm).unwrap();
    site.world.outside.cloud.announce(Notice::new(
        provider_id,
        "spot",
        Some(site.world.clock.now() + secs(120)),
    ));
    wait(80).await;
    assert_eq!(site.ends("a").await, [None], "it might still have finished");
    wait(60).await;
    assert_eq!(site.ends("a").await, [Some(Cause::Drained), None]);
    assert!(site.tasks().outputs("a", 1).await.is_ok() && site.vm_of("a").await != vm);
}

#[tokio::test(start_paused = true)]
async fn a_vm_out_of_reach_is_given_up_in_the_end_but_not_while_the_daemon_is_what_is_cut_off() {
    let site = Site::started().await;
    site.submit(request("a", "", LONG), 0).await.unwrap();
    wait(60).await;
    let vm = site.vm_of("a").await;
    site.machines.lock().cut_off(vm, secs(100_000));
    site.machines.lock().is_daemon_online = false;
    wait(7200).await;
    site.machines.lock().is_daemon_online = true;
    wait(3500).await;
    assert_eq!(site.ends("a").await, [None]);
    wait(300).await;
    assert_eq!(site.ends("a").await, [Some(Cause::VmLost), None]);
    assert_eq!(site.machines.lock().provider_id(vm), None);
}

#[tokio::test(start_paused = true)]
async fn while_the_store_is_down_nothing_new_starts_and_no_vm_is_held_for_ever() {
    let site = Site::started().await;
    let mut two = request("a", "1-2", PLAIN);
    two.max_parallel = 1;
    site.submit(two, 0).await.unwrap();
    *site.bucket.down_until.lock() = Some(Instant::now() + secs(2000));
    wait(800).await;
    assert_eq!(
        (site.task("a.1").await.state, site.world.outside.cloud.instances().len()),
        (State::Running, 1)
    );
    assert_eq!(
        site.submit(request("b", "", PLAIN), 0).await.err().unwrap().kind,
        ErrorKind::StoreFailed
    );
    wait(400).await;
    let (first, second) = (site.task("a.1").await, site.task("a.2").await);
    assert_eq!(
        (first.state, first.exit_code, second.state),
        (State::Failed, Some(125), State::Queued)
    );
    assert!(
        first.reason.contains("its outputs are lost") && second.reason.contains("is down"),
        "{first:?} {second:?}"
    );
    assert_eq!(site.world.outside.cloud.instances(), []);
    wait(1000).await;
    assert_eq!(site.task("a.2").await.state, State::Succeeded);
}

#[tokio::test(start_paused = true)]
async fn at_the_total_limit_tasks_wait_and_new_ones_are_refused_until_some_are_forgotten() {
    let mut site = Site::new(0).await;
    (site.config.tasks.max_total, site.world.spec.max_vms) = (10_000, Some(1));
    site.restart().await;
    site.submit(request("large", "1-2", Command { output_bytes: 6000, ..PLAIN }), 0).await.unwrap();
    let mut later = request("later", "1-2", Command { seconds: 100, ..PLAIN });
    later.max_parallel = 1;
    site.submit(later, 0).await.unwrap();
    wait(400).await;
    assert!(site.task("later.2").await.reason.contains("max_total"));
    assert_eq!(
        site.submit(request("new", "", PLAIN), 0).await.err().unwrap().kind,
        ErrorKind::Full
    );
    site.world.place("plain", 1).await;
    assert_eq!(site.tasks().forget("large").await, Ok(2));
    assert_eq!(
        site.tasks().summary("later", secs(400)).await.unwrap().counts.of(State::Succeeded),
        2
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_restore_nothing_starts_or_is_deleted_until_the_hold_is_lifted() {
    let mut site = Site::new(0).await;
    site.config.tasks.keep = secs(3000);
    site.restart().await;
    let mut one_by_one = request("a", "1-3", Command { seconds: 100, ..PLAIN });
    one_by_one.max_parallel = 1;
    site.submit(request("ended", "", PLAIN), 100).await.unwrap();
    site.submit(one_by_one, 100).await.unwrap();
    wait(60).await;
    let backup = site.back_up().await;
    site.submit(request("newer", "", LONG), 100).await.unwrap();
    wait(100).await;

    site.restore(&backup).await;
    site.restart().await;
    let (starts, objects) = (site.starts(), site.bucket.objects.lock().len());
    wait(95_000).await;
    assert_eq!((site.starts(), site.bucket.objects.lock().len()), (starts, objects));
    assert!(site.machines.lock().runs.values().any(|run| run.id.0 == "newer" && run.is_running()));
    assert!(site.task("a.2").await.reason.contains("fleetfit lift default"));

    assert_eq!(site.tasks().lift_hold(&"default".into()).await, Ok(3));
    site.world.run(|fleet, now| fleet.lift_holds(&"default".into(), now)).await.unwrap();
    assert_eq!(site.tasks().summary("a", secs(1000)).await.unwrap().counts.of(State::Succeeded), 3);
    wait(4000).await;
    assert_eq!((site.all().await.len(), site.bucket.objects.lock().len()), (0, 0));
}
