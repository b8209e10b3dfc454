//! Real providers through the daemon. Every address here is on loopback, and this test's own.

use std::fs;
use std::io::Read;
use std::net::{TcpListener, TcpStream};

use crate::daemon::*;

const TINY: &str =
    "[[pools.default.vm_types]]\nname = 'tiny'\ncapacity = { cpu = 1, memory = '128Mi' }\n";

/// Shuts the pool down even if the test fails, since its VMs outlive the daemon.
struct Trial(Daemon);

impl Drop for Trial {
    fn drop(&mut self) {
        self.0.cli(&["shutdown", "default", "--force", "--wait"]);
    }
}

fn ask(address: &str) -> String {
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

/// Places a job, checks that its VM answers before and after a crash, and releases it.
async fn outlives_a_crash(daemon: &mut Daemon, while_running: impl Fn(&Daemon)) {
    daemon.run("check --config fleetfit.toml");
    let job = &daemon.json("place a cpu=1 --wait --timeout 5m")["job"];
    let address = job["vm_address"].as_str().unwrap();
    let answer = ask(address);
    assert!(answer.starts_with(job["vm_id"].as_str().unwrap()), "{answer}");

    daemon.restart().await;
    assert_eq!((&daemon.json("jobs a")["job"], ask(address)), (job, answer));
    while_running(daemon);
    daemon.run("release a");
    assert_eq!(daemon.settled().await.pools[0].vm_count, 0);
}

#[tokio::test]
#[ignore = "needs QEMU"]
async fn a_qemu_guest_answers_outlives_a_crash_and_leaves_nothing() {
    let guest = std::env::var("FLEETFIT_TEST_GUEST")
        .expect("FLEETFIT_TEST_GUEST names what build-guest.sh built");
    let provider = format!(
        "kind = 'qemu'\nkernel = '{guest}/vmlinuz'\ninitramfs = '{guest}/initramfs.gz'\nguest_port = 7000\naccel = 'tcg'"
    );
    let mut trial =
        Trial(Daemon::serving(&format!("{TINY}[pools.default.provider]\n{provider}")).await);
    let files = trial.0.dir.path().canonicalize().unwrap().join("fleetfit-data/qemu/default");
    // A guest's process runs in that guest's directory.
    let processes = || {
        let directories = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| fs::read_link(entry.ok()?.path().join("cwd")).ok());
        directories.filter(|directory| directory.starts_with(&files)).count()
    };
    outlives_a_crash(&mut trial.0, |_| assert_eq!(processes(), 1)).await;
    assert_eq!((processes(), fs::read_dir(&files).unwrap().count()), (0, 0));
}

#[tokio::test]
#[ignore = "needs python3"]
async fn the_example_command_provider_runs_a_fleet() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/command-provider");
    let config = fs::read_to_string(format!("{example}/fleetfit.toml")).unwrap();
    let mut trial =
        Trial(Daemon::serving(&config.replace("examples/command-provider", example)).await);
    outlives_a_crash(&mut trial.0, |daemon| {
        fs::write(daemon.path("trace.csv"), "arrival,departure,cpu\n0,1,1").unwrap();
        for load in [&["bench"][..], &["replay", "trace.csv"]] {
            assert!(text(&daemon.cli(load).stderr).contains("has real VMs (command)"));
        }
    })
    .await;
}

/// A cloud whose one VM runs at 127.0.0.1 from its launch until it is terminated.
fn one_vm_cloud(more: &str) -> String {
    let script = r#"case $1 in
        launch) sed 's/.*"vm_id":"\([^"]*\)".*/\1/' >vm; echo '{"provider_id":"p"}' ;;
        terminate) rm -f vm; echo '{}' ;;
        list) printf '{"vms":['
            [ -s vm ] && printf '{"vm_id":"%s","provider_id":"p","state":"running","address":"127.0.0.1"}' "$(cat vm)"
            echo ']}' ;;
    esac"#;
    let provider = format!(
        "kind = 'command'\ncommand = ['sh', '-c', '''{script}''', 'cloud']\npoll_interval = '20ms'"
    );
    format!("{TINY}[pools.default.provider]\n{provider}\n{more}")
}

#[tokio::test]
async fn with_a_probe_a_vm_is_ready_only_once_its_port_accepts() {
    // Bound and not listening, so that the port is this test's own and yet refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let port = socket.local_addr().unwrap().port();
    let daemon = Daemon::serving(&one_vm_cloud(&format!("ready_port = {port}"))).await;
    assert_eq!(
        daemon.cli(&["place", "a", "cpu=1", "--wait", "--timeout", "1s"]).status.code(),
        Some(7)
    );
    let _listener = socket.listen(8).unwrap();
    assert_eq!(daemon.json("place a cpu=1 --wait")["job"]["vm_address"], "127.0.0.1");
}

#[test]
fn check_launches_nothing_and_names_what_is_wrong() {
    let place = Daemon::new(&one_vm_cloud(""));
    assert_eq!(place.json("check --config fleetfit.toml")["pools"][0]["ok"], true);
    assert_eq!(fs::read_dir(&place.dir).unwrap().count(), 1, "it made a VM or a data directory");

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ec2 = format!(
        "kind = 'ec2'\nregion = 'us-east-1'\nimage = 'ami-1'\nendpoint = 'http://{}'",
        silent.local_addr().unwrap()
    );
    for (provider, words) in [
        ("kind = 'command'\ncommand = ['./missing']", "./missing"),
        ("kind = 'qemu'\nimage = 'missing.img'\nguest_port = 22\nbinary = './no-qemu'", "qemu"),
        (&format!("{ec2}\ncall_timeout = '300ms'"), "did not answer within 300ms"),
    ] {
        place.configure(&format!("{TINY}[pools.default.provider]\n{provider}"));
        let output = place.cli(&["check", "--config", "fleetfit.toml"]);
        assert!(
            output.status.code() == Some(1) && text(&output.stdout).contains(words),
            "{output:?}"
        );
        place.run("check --config fleetfit.toml --offline");
    }
}

#[tokio::test]
async fn check_asks_as_the_fleet_that_runs_in_the_data_directory() {
    let script = r#"tee asked >/dev/null; echo '{"vms":[]}'"#;
    let provider =
        format!("kind = 'command'\ncommand = ['sh', '-c', '''{script}''']\npoll_interval = '1h'");
    let daemon = Daemon::serving(&format!("{TINY}[pools.default.provider]\n{provider}")).await;
    let listed =
        async || Some(daemon.status().await).filter(|it| it.pools[0].listing_count == Some(1));
    let own = eventually("the daemon has listed", listed).await.fleet_id;
    for (flag, fleet_id) in [("", own.as_str()), (" --fleet-id ff-7", "ff-7")] {
        fs::remove_file(daemon.path("asked")).unwrap();
        daemon.run(&format!("check --config fleetfit.toml{flag}"));
        assert!(fs::read_to_string(daemon.path("asked")).unwrap().contains(fleet_id));
    }
}
