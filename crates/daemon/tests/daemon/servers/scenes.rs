//! Claims, rollouts and lasting faults, each as one scenario. A VM holds four servers.

use std::collections::BTreeSet;
use std::time::Duration;

use fleetfit_servers::ErrorKind;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::*;

impl Arcade {
    /// The fewest servers that are on offer at any moment of the next while.
    async fn fewest_ready(&self, seconds: u64) -> usize {
        let mut fewest = usize::MAX;
        for _ in 0..seconds * 4 {
            sleep(Duration::from_millis(250)).await;
            fewest = fewest.min(self.status().await.ready);
        }
        fewest
    }
}

#[tokio::test(start_paused = true)]
async fn no_server_is_given_twice_and_a_repeat_gets_the_same_one_until_its_end() {
    let mut arcade = Arcade::warm("ready = 6").await;
    let replies = join_all((0..9).map(|n| arcade.claim(claim(&n.to_string(), 100)))).await;
    let sessions = Vec::from_iter(replies.iter().flatten());
    let places =
        BTreeSet::from_iter(sessions.iter().map(|it| (it.claim.vm, it.claim.ports.clone())));
    assert_eq!((sessions.len(), places.len()), (6, 6));
    assert_eq!(replies[8].as_ref().unwrap_err().kind, ErrorKind::NoneReady);
    let tally = arcade.status().await.tally;
    assert_eq!((tally.claims, tally.refused), (6, 3));

    arcade.restart().await;
    let repeat = arcade.claim(claim("0", 100)).await.unwrap();
    assert_eq!((&repeat.claim, repeat.is_repeat), (&sessions[0].claim, true));
    assert_eq!(arcade.claim(claim("0", 99)).await.unwrap_err().kind, ErrorKind::Exists);
    wait(200).await;
    assert_eq!(arcade.claim(claim("0", 100)).await.unwrap_err().kind, ErrorKind::Ended);
    assert_eq!((arcade.unclaimed(SOUND), arcade.vms()), (6, 2));
    arcade.check();
}

#[tokio::test(start_paused = true)]
async fn the_payload_arrives_although_the_daemon_dies_at_the_commit() {
    let mut arcade = Arcade::warm("").await;
    arcade.site.world.crash_at("after put");
    assert!(timeout(secs(1), arcade.claim(claim("m", 100))).await.is_err());
    arcade.restart().await;
    wait(1).await;
    assert_eq!(arcade.unclaimed(SOUND), 1, "one has its payload, and another replaces it");
    let session = arcade.claim(claim("m", 100)).await.unwrap();
    assert!(session.is_repeat);
    assert_eq!(arcade.run_of(&session, |run| run.payload.clone()).unwrap(), "100 m");
}

#[tokio::test(start_paused = true)]
async fn a_claim_just_after_a_restart_gets_a_server_that_was_ready_before_it() {
    let mut arcade = Arcade::warm("").await;
    arcade.restart().await;
    arcade.claim(claim("m", 100)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn claims_that_wait_start_their_own_servers_and_one_that_gives_up_gets_none() {
    let arcade = Arcade::warm("ready = 0").await;
    assert_eq!(arcade.vms(), 0);
    let began = Instant::now();
    let waiting = (0..10).map(|n| arcade.claim(patient(claim(&n.to_string(), 100), secs(600))));
    let gives_up = timeout(secs(3), arcade.claim(patient(claim("gone", 100), secs(600))));
    let (sessions, gave_up) = tokio::join!(join_all(waiting), gives_up);
    assert!(sessions.iter().all(Result::is_ok) && gave_up.is_err());
    assert!(began.elapsed() < secs(40), "all start side by side");
    wait(10).await;
    let status = arcade.status().await;
    assert_eq!((status.claimed, status.tally.waits, arcade.unclaimed(SOUND)), (10, 10, 0));
    wait(200).await;
    assert_eq!(arcade.vms(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_session_ends_at_its_longest_time_or_its_lease_and_is_never_restarted() {
    let mut arcade = Arcade::warm("ready = 4\nmax_session = '1000s'").await;
    let [mut short, mut long, mut leased] =
        ["short", "long", "leased"].map(|id| claim(id, FOR_EVER));
    (short.max_session, long.max_session, leased.lease) =
        (Some(secs(50)), Some(secs(5000)), Some(secs(100)));
    let mut sessions = Vec::new();
    for request in [short, leased.clone(), long, claim("killed", FOR_EVER)] {
        sessions.push(arcade.claim(request).await.unwrap());
    }
    let running = |arcade: &Arcade| Vec::from_iter(sessions.iter().map(|it| arcade.is_running(it)));
    wait(45).await;
    assert_eq!(running(&arcade), [true; 4]);
    arcade.run_of(&sessions[3], |run| run.cut_short("lost"));
    wait(45).await;
    arcade.claim(leased).await.unwrap();
    wait(90).await;
    assert_eq!(running(&arcade), [false, true, true, false], "a repeat renews the lease");
    arcade.site.world.crash();
    wait(300).await;
    arcade.restart().await;
    wait(90).await;
    assert_eq!(running(&arcade), [false, true, true, false], "nobody could renew it meanwhile");
    wait(20).await;
    assert_eq!(running(&arcade), [false, false, true, false]);
    wait(420).await;
    assert_eq!(running(&arcade), [false; 4]);
    assert!(arcade.site.task(&sessions[2].task_id).await.reason.contains("max_session"));
    assert_eq!(arcade.site.task(&sessions[3].task_id).await.attempts.len(), 1);
    assert!(arcade.site.tasks().rerun(&sessions[3].task_id, true).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_or_full_stops_no_session_and_holds_no_vm() {
    for is_down in [true, false] {
        let mut arcade = Arcade::new(0).await;
        match is_down {
            true => *arcade.site.bucket.down_until.lock() = Some(Instant::now() + secs(FOR_EVER)),
            false => arcade.site.config.tasks.max_total = 100,
        }
        arcade.warm_up("idle_after = '10m'").await;
        let session = arcade.claim(claim("m", 5000)).await.unwrap();
        wait(4990).await;
        assert!(arcade.is_running(&session));
        arcade.claim(patient(claim("next", 10), secs(60))).await.unwrap();
        wait(1500).await;
        assert_eq!(arcade.vms(), 0);
        assert_eq!(arcade.site.task(&session.task_id).await.exit_code, Some(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_rollout_keeps_as_many_ready_and_touches_no_session() {
    let mut arcade = Arcade::warm("ready = 8").await;
    let session = arcade.claim(claim("m", FOR_EVER)).await.unwrap();
    wait(60).await;
    arcade.roll_out(NEWER, "ready = 8").await;
    assert_eq!(arcade.fewest_ready(200).await, 8);
    assert_eq!((arcade.unclaimed(SOUND), arcade.unclaimed(NEWER), arcade.vms()), (0, 8, 3));
    assert!(arcade.is_running(&session));

    let starts = arcade.starts();
    arcade.roll_out(NEWER, "ready = 7\nmax_session = '1h'").await;
    arcade.restart().await;
    wait(100).await;
    assert_eq!((arcade.starts(), arcade.unclaimed(NEWER)), (starts, 7), "these need no rollout");
    arcade.write_settings("");
    arcade.reload().await;
    wait(4000).await;
    assert_eq!((arcade.is_running(&session), arcade.unclaimed(NEWER), arcade.vms()), (true, 0, 1));
    arcade.check();
}

#[tokio::test(start_paused = true)]
async fn a_rollout_in_a_full_pool_keeps_half_ready() {
    let mut arcade = Arcade::new(0).await;
    arcade.site.world.spec.max_vms = Some(2);
    arcade.warm_up("ready = 8").await;
    arcade.roll_out(NEWER, "ready = 8").await;
    assert!(arcade.fewest_ready(200).await >= 4);
    assert_eq!(arcade.unclaimed(NEWER), 8);
}

#[tokio::test(start_paused = true)]
async fn a_broken_build_leaves_the_old_one_serving_and_is_tried_ever_less_often() {
    for (build, why) in [
        (CRASHES, "exited with 2"),
        (CRASHES_ONCE_READY, "exited with 3"),
        (NEVER_READY, "ready_timeout"),
    ] {
        let mut arcade = Arcade::warm("ready = 3").await;
        arcade.roll_out(build, "ready = 3").await;
        for round in 0..20 {
            if round == 10 {
                arcade.restart().await;
            }
            let session = arcade.claim(claim(&round.to_string(), 10)).await.unwrap();
            assert_eq!(arcade.run_of(&session, |run| run.command.exit_code), SOUND.exit_code);
            wait(180).await;
        }
        let tries = arcade
            .site
            .machines
            .lock()
            .runs
            .values()
            .filter(|it| it.command.exit_code != 0)
            .count();
        assert!((5..35).contains(&tries), "{tries} tries of {build:?} in an hour");
        let failure = arcade.status().await.failure.unwrap();
        assert!(failure.count > 1 && failure.reason.contains(why), "{failure:?}");
        assert!(arcade.site.all().await.len() <= 20 + 4 + 5, "few failures are kept");

        arcade.roll_out(NEWER, "ready = 3").await;
        wait(100).await;
        assert_eq!((arcade.unclaimed(NEWER), arcade.unclaimed(build), arcade.vms()), (3, 0, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn unclaimed_servers_leave_a_draining_vm_at_once_and_its_session_stays() {
    let arcade = Arcade::warm("ready = 3").await;
    let session = arcade.claim(claim("m", 500)).await.unwrap();
    wait(30).await;
    let vm = session.claim.vm;
    arcade.site.world.run(move |fleet, now| fleet.drain_vm(vm, now)).await.unwrap();
    assert_eq!(arcade.claim(claim("next", 1)).await.unwrap_err().kind, ErrorKind::NoneReady);
    wait(2).await;
    assert_eq!((arcade.unclaimed(SOUND), arcade.is_running(&session)), (0, true));
    wait(60).await;
    assert_eq!((arcade.unclaimed(SOUND), arcade.vms()), (3, 2));
    wait(500).await;
    assert_eq!((arcade.unclaimed(SOUND), arcade.vms()), (3, 1));
}

#[tokio::test(start_paused = true)]
async fn after_a_rush_the_unclaimed_servers_gather_on_as_few_vms_as_can_hold_them() {
    let arcade = Arcade::warm("ready = 4").await;
    for n in 0..60 {
        arcade.claim(patient(claim(&n.to_string(), 300 + n * 37 % 200), secs(60))).await.unwrap();
        wait(4).await;
    }
    assert!(arcade.vms() > 15);
    wait(30).await;
    assert_eq!(arcade.fewest_ready(600).await, 4);
    assert_eq!((arcade.unclaimed(SOUND), arcade.vms()), (4, 1));
    let starts = arcade.starts();
    wait(3600).await;
    assert_eq!(arcade.starts(), starts, "and there they stay");
}

#[tokio::test(start_paused = true)]
async fn an_idle_kind_goes_to_zero_stays_there_across_a_restart_and_wakes_at_a_claim() {
    let mut arcade = Arcade::warm("ready = 2\nidle_after = '10m'").await;
    wait(540).await;
    arcade.restart().await;
    wait(100).await;
    assert_eq!((arcade.vms(), arcade.site.world.launches()), (0, 1));
    assert_eq!(arcade.claim(claim("m", 1)).await.unwrap_err().kind, ErrorKind::NoneReady);
    wait(40).await;
    arcade.claim(claim("m", 1)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_is_shut_down_starts_none_until_it_is_resumed() {
    let arcade = Arcade::warm("ready = 2").await;
    arcade
        .site
        .world
        .run(|fleet, now| fleet.shut_down(&"default".into(), false, now))
        .await
        .unwrap();
    let refusal = arcade.claim(patient(claim("m", 1), secs(100))).await.unwrap_err();
    assert!(refusal.message.contains("fleetfit resume default"), "{refusal}");
    assert_eq!((arcade.vms(), arcade.starts()), (0, 2));
    arcade.site.world.run(|fleet, now| fleet.resume(&"default".into(), now)).await.unwrap();
    wait(40).await;
    assert_eq!(arcade.status().await.ready, 2);
}

#[tokio::test(start_paused = true)]
async fn servers_on_a_silent_vm_are_not_given_out_and_others_take_their_place() {
    let arcade = Arcade::warm("ready = 2").await;
    let session = arcade.claim(claim("m", FOR_EVER)).await.unwrap();
    wait(30).await;
    arcade.site.machines.lock().cut_off(session.claim.vm, secs(1000));
    wait(150).await;
    assert_ne!(arcade.claim(claim("next", 10)).await.unwrap().claim.vm, session.claim.vm);
    wait(1200).await;
    assert_eq!((arcade.is_running(&session), arcade.unclaimed(SOUND)), (true, 2));
    assert!(arcade.site.machines.lock().provider_id(session.claim.vm).is_some());
}

#[tokio::test(start_paused = true)]
async fn after_a_restore_a_server_that_was_claimed_since_the_backup_is_neither_given_again_nor_stopped()
 {
    let mut arcade = Arcade::warm("ready = 2").await;
    let backup = arcade.site.back_up().await;
    let session = arcade.claim(claim("m", 5000)).await.unwrap();
    wait(1).await;
    arcade.site.restore(&backup).await;
    arcade.write_settings(&NEWER.table("arena", "ready = 2"));
    arcade.restart().await;
    arcade.site.tasks().lift_hold(&"default".into()).await.unwrap();
    arcade.site.world.run(|fleet, now| fleet.lift_holds(&"default".into(), now)).await.unwrap();
    for id in ["a", "b", "c"] {
        let next = arcade.claim(patient(claim(id, 10), secs(60))).await.unwrap();
        assert_ne!(next.task_id, session.task_id);
    }
    wait(1000).await;
    assert_eq!((arcade.is_running(&session), arcade.status().await.claimed), (true, 1));
}

#[tokio::test(start_paused = true)]
async fn a_first_build_that_has_only_just_got_ready_goes_on_serving_in_place_of_a_broken_one() {
    let mut arcade = Arcade::new(0).await;
    arcade.write_settings(&SOUND.table("arena", ""));
    arcade.restart().await;
    arcade.claim(patient(claim("first", 10), secs(60))).await.unwrap();
    arcade.roll_out(NEVER_READY, "").await;
    for id in ["a", "b", "c"] {
        arcade.claim(patient(claim(id, 10), secs(60))).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_restore_a_vm_stays_held_while_it_runs_a_session_that_the_backup_lacks() {
    let mut arcade = Arcade::warm("").await;
    let backup = arcade.site.back_up().await;
    arcade.claim(claim("known", 10)).await.unwrap();
    let session = arcade.claim(patient(claim("newer", 1000), secs(60))).await.unwrap();
    wait(1).await;
    arcade.site.restore(&backup).await;
    arcade.restart().await;
    let lifted = arcade.servers().lift_where_safe("default".into()).await.unwrap().unwrap();
    assert_eq!((lifted.vm_count, lifted.kept[0].0), (0, session.claim.vm));
    arcade.site.tasks().lift_hold(&"default".into()).await.unwrap();
    wait(900).await;
    assert!(
        arcade.is_running(&session)
            && arcade.site.machines.lock().provider_id(session.claim.vm).is_some()
    );
    wait(200).await;
    assert!(arcade.servers().lift_where_safe("default".into()).await.unwrap().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_claim_that_its_own_cancellation_has_overtaken_gets_no_server() {
    let arcade = Arcade::warm("").await;
    arcade.servers().cancel_claim("".into(), "m".into()).await.unwrap();
    assert_eq!(arcade.claim(claim("m", 10)).await.unwrap_err().kind, ErrorKind::Ended);
}

#[tokio::test(start_paused = true)]
async fn a_claim_passes_over_a_pool_that_is_gone_and_stops_waiting_for_a_kind_that_is() {
    let mut arcade = Arcade::warm("").await;
    let mut request = claim("m", 10);
    request.pools = vec!["retired".into(), "default".into()];
    arcade.claim(request).await.unwrap();
    let (servers, request) =
        (arcade.servers().clone(), patient(claim("waits", 10), secs(FOR_EVER)));
    let waiting = tokio::spawn(async move { servers.claim(request).await });
    wait(1).await;
    arcade.write_settings("");
    arcade.reload().await;
    assert_eq!(
        timeout(secs(1), waiting).await.unwrap().unwrap().unwrap_err().kind,
        ErrorKind::NotFound
    );
}

#[tokio::test(start_paused = true)]
async fn a_build_on_trial_is_given_to_nobody_and_keeps_nobody_waiting() {
    let hangs = |more| (NEVER_READY, more, None);
    let cases = [
        hangs("idle_after = '60s'"),
        hangs("ready = 0"),
        (NEVER_READY, "ready = 2", Some(1)),
        (CRASHES_ONCE_READY, "", None),
    ];
    for (build, more, max_vms) in cases {
        let mut arcade = Arcade::new(0).await;
        arcade.site.world.spec.max_vms = max_vms;
        arcade.warm_up(more).await;
        for id in ["a", "b", "c"] {
            arcade.claim(patient(claim(id, FOR_EVER), secs(60))).await.unwrap();
        }
        wait(100).await;
        arcade.roll_out(build, more).await;
        wait(if build.exit_code == NEVER_READY.exit_code { 100 } else { 4 }).await;
        for number in 0..10 {
            let session =
                arcade.claim(patient(claim(&number.to_string(), 1), secs(40))).await.unwrap();
            assert_eq!(arcade.run_of(&session, |run| run.command.exit_code), SOUND.exit_code);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_kind_that_keeps_no_servers_still_tries_a_new_build_once() {
    let mut arcade = Arcade::warm("ready = 0").await;
    for (build, serving) in [(SOUND, SOUND), (NEWER, NEWER), (CRASHES, NEWER)] {
        arcade.roll_out(build, "ready = 0").await;
        let launches = arcade.site.world.launches();
        wait(3600).await;
        assert!(arcade.vms() == 0 && arcade.site.world.launches() <= launches + 1);
        let session = arcade.claim(patient(claim("", 20), secs(60))).await.unwrap();
        assert_eq!(arcade.run_of(&session, |run| run.command.exit_code), serving.exit_code);
        wait(100).await;
    }
}
