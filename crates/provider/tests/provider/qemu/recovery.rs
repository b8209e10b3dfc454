//! Restarts, crashes, and VMs that end by themselves.

use std::fs;
use std::process::Command;
use std::time::Duration;

use fleetfit_provider::qemu::Accel;
use fleetfit_provider::{ErrorKind, Instance, InstanceState, Provider};
use rustix::process::{Signal, getpgid, kill_process};

use super::host::{Host, answer, boot, console_shows, launch, ours, stop, tiny, until};
use crate::conformance::{lists, request, scope};

#[tokio::test]
#[ignore = "needs QEMU"]
async fn the_same_guest_answers_after_a_restart() {
    let host = Host::new();
    // The first restart comes before the guest is ready, and the second after.
    let launched = launch(&host.connect(), &tiny()).await;
    let vm = lists(&host.connect(), &ours(), &[&launched]).await.remove(0);
    assert_eq!(vm.address, launched.address);
    let first = answer(&vm).await;
    let (vm_id, boot_id) = first.trim().split_once(' ').unwrap();
    assert_eq!((vm_id, boot_id.len()), (&*vm.vm_id, 36));

    let qemu = host.connect();
    assert_eq!(qemu.list(&ours()).await.unwrap(), std::slice::from_ref(&vm));
    assert_eq!(answer(&vm).await, first);
    stop(&qemu, &vm).await;
    host.assert_clean();
    assert_ne!(answer(&boot(&qemu).await).await, first);
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_vm_shares_no_descriptor_or_process_group_with_the_daemon() {
    let mut host = Host::new();
    host.settings.accel = Accel::Tcg;
    let secret = host.files.join("secret");
    // Unlike Rust's own, a descriptor from `dup` stays open across exec.
    let _inherited = rustix::io::dup(fs::File::create(&secret).unwrap()).unwrap();
    launch(&host.connect(), &tiny()).await;
    let [pid] = host.processes()[..] else { panic!("{:?}", host.processes()) };
    assert_eq!(getpgid(Some(pid)), Ok(pid));
    for fd in fs::read_dir(format!("/proc/{}/fd", pid.as_raw_pid())).unwrap() {
        assert!(!fd.unwrap().path().read_link().is_ok_and(|file| file.ends_with("secret")));
    }
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_stale_pid_is_neither_adopted_nor_killed() {
    let host = Host::new();
    let qemu = host.connect();
    let (died, lives) = (launch(&qemu, &tiny()).await, launch(&qemu, &tiny()).await);
    let pid_file = |vm: &Instance| host.vms.join(&*vm.provider_id).join("qemu.pid");
    let pid: i32 = fs::read_to_string(pid_file(&died)).unwrap().trim().parse().unwrap();
    let pid = host.processes().into_iter().find(|own| own.as_raw_pid() == pid).unwrap();
    kill_process(pid, Signal::KILL).unwrap();
    let mut bystander = Command::new("sleep").arg("60").spawn().unwrap();
    for vm in [&died, &lives] {
        fs::write(pid_file(vm), bystander.id().to_string()).unwrap();
    }

    let qemu = host.connect();
    until("only one is listed", async || qemu.list(&ours()).await.unwrap().len() == 1).await;
    assert_eq!(qemu.list(&ours()).await.unwrap()[0].provider_id, lives.provider_id);
    stop(&qemu, &died).await;
    stop(&qemu, &lives).await;
    host.assert_clean();
    assert_eq!(bystander.try_wait().unwrap(), None);
    bystander.kill().unwrap();
    bystander.wait().unwrap();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_guest_that_died_is_shown_stopping_and_then_leaves_nothing() {
    let host = Host::running("echo leaving now >/dev/console; sleep 1; poweroff -f");
    let qemu = host.connect();
    console_shows(&host, &launch(&qemu, &tiny()).await, "leaving now").await;
    let stopping = async || qemu.list(&ours()).await.unwrap()[0].state == InstanceState::Stopping;
    until("it is stopping", stopping).await;
    assert_eq!(qemu.list(&ours()).await.unwrap(), []);
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_launch_cut_short_anywhere_can_be_cleaned_up() {
    let mut host = Host::new();
    host.settings.accel = Accel::Tcg;
    // What a crash leaves before there is a process: part of a directory.
    for (number, files) in [&[][..], &["lock"], &["lock", "vm.json"]].into_iter().enumerate() {
        let dir = host.vms.join(format!("qemu-{number:016x}"));
        fs::create_dir_all(&dir).unwrap();
        files.iter().for_each(|file| fs::write(dir.join(file), "").unwrap());
    }
    let qemu = host.connect();
    let request = request(&qemu, &ours(), 1, &tiny());
    for millis in [0, 1, 2, 5, 10, 20, 40, 80] {
        _ = tokio::time::timeout(Duration::from_millis(millis), qemu.launch(&request)).await;
    }
    let qemu = host.connect();
    until("all eight are listed", async || qemu.list(&ours()).await.unwrap().len() == 8).await;
    for vm in qemu.list(&ours()).await.unwrap() {
        stop(&qemu, &vm).await;
    }
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_frozen_vm_is_listed_and_only_its_owner_can_stop_it() {
    let host = Host::new();
    let qemu = host.connect();
    let vm = launch(&qemu, &tiny()).await;
    kill_process(host.processes()[0], Signal::STOP).unwrap();
    for (scope, vm_id, provider_id) in [
        (scope("ff-2", "a"), &*vm.vm_id, &*vm.provider_id),
        (ours(), "vm-2-00000abc", &vm.provider_id),
        (ours(), &vm.vm_id, &format!("../vms/{}", vm.provider_id)),
    ] {
        qemu.terminate(&scope, vm_id, provider_id).await.unwrap();
        assert_eq!(qemu.list(&ours()).await.unwrap()[0].state, InstanceState::Starting);
    }
    stop(&qemu, &vm).await;
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_failed_launch_says_why_and_leaves_nothing() {
    let mut host = Host::new();
    fs::write(host.settings.kernel.insert(host.files.join("kernel")), "not a kernel").unwrap();
    let qemu = host.connect();
    let error = qemu.launch(&request(&qemu, &ours(), 1, &tiny())).await.unwrap_err();
    assert_eq!(error.kind, ErrorKind::Invalid);
    assert!(error.message.contains("kernel"), "{error}");
    host.assert_clean();
}
