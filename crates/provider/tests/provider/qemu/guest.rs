//! What a guest is given, and when it counts as running.

use std::fs;
use std::io::Write;

use fleetfit_core::VmType;
use fleetfit_provider::qemu::{Network, Overlays};
use fleetfit_provider::{ErrorKind, InstanceState, Provider, Size};

use super::host::{Host, answer, boot, console_shows, launch, ours, stop, tiny};
use crate::conformance::{lists, request};

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_guest_is_sized_from_its_type() {
    let host = Host::running("nproc; awk '/MemTotal/ { print int($2 / 1024) }' /proc/meminfo");
    let qemu = host.connect();
    let vm = launch(&qemu, &VmType::new("t", "cpu=1500m,memory=320Mi".parse().unwrap())).await;
    let answer = answer(&lists(&qemu, &ours(), &[&vm]).await[0]).await;
    let sizes: Vec<u32> = answer.lines().skip(1).map(|line| line.parse().unwrap()).collect();
    // The kernel keeps some of the memory for itself.
    assert!(matches!(sizes[..], [2, 240..=320]), "{answer}");
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_guest_that_does_not_listen_is_still_starting() {
    let host = Host::running("echo up and deaf >/dev/console; sleep 100");
    let qemu = host.connect();
    let vm = launch(&qemu, &tiny()).await;
    let state = async || qemu.list(&ours()).await.unwrap()[0].state;
    assert_eq!(state().await, InstanceState::Starting);
    console_shows(&host, &vm, "up and deaf").await;
    for _ in 0..3 {
        assert_eq!(state().await, InstanceState::Starting);
    }
    stop(&qemu, &vm).await;
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_guest_that_listens_in_silence_is_running() {
    for server in ["sleep 100", "true"] {
        let host = Host::running(&format!("nc -ll -p 7000 -e {server}"));
        boot(&host.connect()).await;
    }
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_probe_passes_for_as_long_as_the_guest_accepts() {
    let host = Host::new();
    let qemu = host.connect();
    let vm = boot(&qemu).await;
    for _ in 0..20 {
        qemu.probe(&vm.address, 7000).await.unwrap();
    }
    stop(&qemu, &vm).await;
    qemu.probe(&vm.address, 7000).await.unwrap_err();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_probe_fails_for_a_dead_guest_though_an_old_connection_is_open() {
    let host = Host::running(
        "nc -ll -p 7000 -e sh -c \\
         'read line && ip link set eth0 down && echo gone deaf >/dev/console; sleep 100'",
    );
    let qemu = host.connect();
    let vm = boot(&qemu).await;
    qemu.probe(&vm.address, 7000).await.unwrap();
    let mut old = std::net::TcpStream::connect(&*vm.address).unwrap();
    old.write_all(b"die\n").unwrap();
    console_shows(&host, &vm, "gone deaf").await;
    for _ in 0..3 {
        let problem = qemu.probe(&vm.address, 7000).await.unwrap_err();
        assert!(problem.contains("accepted no connection"), "{problem}");
    }
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_guest_can_connect_out_only_if_allowed() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    std::thread::spawn(move || server.accept().unwrap().0.write_all(b"reached").unwrap());
    // To a guest, 10.0.2.2 is the host's loopback.
    let mut host = Host::running(&format!(
        "timeout 5 nc 10.0.2.2 {port} -e sh -c 'cat >/run/got'
        cat /run/got || true"
    ));
    for reaches in [false, true] {
        let qemu = host.connect();
        let vm = boot(&qemu).await;
        assert_eq!(answer(&vm).await.contains("reached"), reaches);
        stop(&qemu, &vm).await;
        host.settings.network = Network::Outbound;
    }
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn writes_go_to_an_overlay_that_goes_with_the_vm() {
    let mut host = Host::running(
        "head -c 4 /dev/vda; printf mine | dd of=/dev/vda conv=fsync
         echo 3 >/proc/sys/vm/drop_caches; head -c 4 /dev/vda",
    );
    let (image, content) = (host.files.join("disk"), b"base".repeat(1 << 18));
    fs::write(&image, &content).unwrap();
    host.settings.image = Some(image.clone());
    let qemu = host.connect();
    // The first still runs when the second starts, so they share the image.
    let first = boot(&qemu).await;
    let second = launch(&qemu, &tiny()).await;
    for vm in lists(&qemu, &ours(), &[&first, &second]).await {
        assert_eq!(answer(&vm).await.lines().last(), Some("basemine"));
        stop(&qemu, &vm).await;
    }
    assert!(fs::read(&image).unwrap() == content, "the image changed");
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn an_overlay_keeps_to_its_share_of_the_disk() {
    let mut host = Host::running(
        "for mib in 32 96; do
           tr '\\0' x </dev/zero | head -c 1048576 >/run/mib
           for n in $(seq $mib); do cat /run/mib; done | dd of=/dev/vda bs=1M conv=fsync 2>/dev/null && echo written || echo refused
         done",
    );
    let image = host.settings.image.insert(host.files.join("disk"));
    fs::File::create(image).unwrap().set_len(1 << 30).unwrap();
    let mut overlays = Overlays::default();
    overlays.overlay_size = Some(Size(64 << 20));
    let qemu = host.connect().with_overlays(overlays);
    let vm = boot(&qemu).await;
    assert!(answer(&vm).await.ends_with("written\nrefused\n"));
    stop(&qemu, &vm).await;

    overlays.keep_free = Some(Size(1 << 50));
    let qemu = host.connect().with_overlays(overlays);
    let error = qemu.launch(&request(&qemu, &ours(), 2, &tiny())).await.unwrap_err();
    assert!(error.kind == ErrorKind::NoCapacity && error.message.contains("keep_free"), "{error}");
    host.assert_clean();
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn an_image_boots_by_its_own_boot_sector() {
    // mov dx, 0x3f8 (the serial port); mov al, '@'; out dx, al; hlt; jmp back to the hlt
    let mut disk = vec![0xba, 0xf8, 0x03, 0xb0, b'@', 0xee, 0xf4, 0xeb, 0xfd];
    disk.resize(1 << 20, 0);
    disk[510..512].copy_from_slice(&[0x55, 0xaa]);
    let mut host = Host::new();
    (host.settings.kernel, host.settings.initramfs) = (None, None);
    fs::write(host.settings.image.insert(host.files.join("disk")), disk).unwrap();
    let qemu = host.connect();
    let vm = launch(&qemu, &tiny()).await;
    console_shows(&host, &vm, "@").await;
    stop(&qemu, &vm).await;
    host.assert_clean();
}
