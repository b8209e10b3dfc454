//! The local provider, whose VMs are folders.

use std::process::Stdio;

use fleetfit_core::VmType;
use fleetfit_provider::Provider;
use fleetfit_provider::local::{Local, LocalSettings};
use tokio::io::AsyncReadExt;

use crate::conformance::{conforms, request, scope};

#[tokio::test]
async fn local_conforms() {
    let dir = tempfile::tempdir().unwrap();
    let connect = async || Local::new(&LocalSettings::default(), &dir.path().join("vms")).unwrap();
    conforms(connect, VmType::default()).await;
}

#[tokio::test]
async fn stopping_a_vm_kills_all_of_its_processes_and_no_others() {
    let (dir, scope) = (tempfile::tempdir().unwrap(), scope("ff-1", "a"));
    let local = Local::new(&LocalSettings::default(), dir.path()).unwrap();
    let mut running = Vec::new();
    for number in [1, 2] {
        let vm = local.launch(&request(&local, &scope, number, &VmType::default())).await.unwrap();
        let script = "mkdir -p a/b; chmod 0 a; (setsid sleep 60 &); env -i sh -c 'echo; exec sleep 60' & wait";
        let mut command = local.command(&vm.provider_id, "sh").unwrap();
        let mut child = command.args(["-c", script]).stdout(Stdio::piped()).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_u8().await.unwrap();
        running.push((vm, child));
    }
    for (vm, mut child) in running {
        assert!(child.try_wait().unwrap().is_none());
        local.terminate(&scope, &vm.vm_id, &vm.provider_id).await.unwrap();
        // Each of its processes holds this pipe open.
        let (mut pipe, mut rest) = (child.stdout.take().unwrap(), Vec::new());
        let closed =
            tokio::time::timeout(std::time::Duration::from_secs(20), pipe.read_to_end(&mut rest));
        assert!(closed.await.is_ok() && !dir.path().join(&*vm.provider_id).exists());
    }
}
