//! Options that are wrong, and daemons that are not there.

use std::time::Duration;

use fleetfit_client::{Client, ErrorKind, Options};

use crate::rig::{Rig, options_for, soon};

#[test]
fn wrong_options_are_refused_before_any_call() {
    type Change = fn(&mut Options);
    let cases: [(Change, &str); 6] = [
        (|it| it.endpoints.clear(), "no endpoint is given"),
        (|it| it.endpoints = vec!["two words".into()], "is not a URL"),
        (|it| it.token = Some("two\nlines".into()), "the token must be one line of ASCII"),
        (|it| it.token_file = Some("/no/such/file".into()), "the token is in /no/such/file"),
        (|it| it.cert_file = Some("cert".into()), "a client certificate and its key go together"),
        (
            |it| {
                (it.endpoints, it.ca_file) = (vec!["http://127.0.0.1:1".into()], Some("ca".into()))
            },
            "would not use the certificates",
        ),
    ];
    for (change, words) in cases {
        let mut options = Options::default();
        change(&mut options);
        let error = Client::with(options).err().unwrap();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(words), "{error}");
    }
}

/// An address that refuses connections for as long as the socket is held.
fn nobody() -> (tokio::net::TcpSocket, std::net::SocketAddr) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_daemon_a_place_gives_up_and_names_the_address_and_the_cause() {
    let (_socket, address) = nobody();
    let mut options = options_for(address);
    options.patience = Duration::from_millis(100);
    let error =
        soon(Client::with(options).unwrap().job("a").cpu(1).into_future()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains(&format!("{address} (Connection refused")), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn of_several_endpoints_the_one_that_serves_is_used() {
    let (rig, (_socket, address)) = (Rig::start("").await, nobody());
    let mut options = rig.options();
    options.endpoints.insert(0, address.to_string());
    let job = soon(Client::with(options).unwrap().job("a").cpu(1).into_future()).await.unwrap();
    assert_eq!(rig.live_jobs().await[0].job_id, job.id());
}
