//! The scripted cloud behind HTTP on loopback. It checks each signature without AWS's crates.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use ring::{digest, hmac};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::SECRET;
use super::cloud::{Cloud, Params, error};

pub(super) struct Server {
    pub(super) url: String,
    cloud: Arc<Mutex<Cloud>>,
    task: JoinHandle<()>,
}

impl Server {
    pub(super) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let cloud = Arc::new(Mutex::new(Cloud::new()));
        let shared = cloud.clone();
        let task = tokio::spawn(async move {
            loop {
                tokio::spawn(serve(listener.accept().await.unwrap().0, shared.clone()));
            }
        });
        Self { url, cloud, task }
    }

    pub(super) fn cloud(&self) -> MutexGuard<'_, Cloud> {
        self.cloud.lock()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(stream: TcpStream, cloud: Arc<Mutex<Cloud>>) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    let (mut headers, mut line) = (BTreeMap::new(), String::new());
    stream.read_line(&mut line).await?;
    assert_eq!(line, "POST / HTTP/1.1\r\n");
    loop {
        line.clear();
        stream.read_line(&mut line).await?;
        let Some((name, value)) = line.split_once(':') else { break };
        headers.insert(name.to_lowercase(), value.trim().to_owned());
    }
    let mut body = vec![0; headers["content-length"].parse().unwrap()];
    stream.read_exact(&mut body).await?;
    let params: Params = form_urlencoded::parse(&body).into_owned().collect();
    let service = if params["Action"] == "GetCallerIdentity" { "sts" } else { "ec2" };
    let stalls = cloud.lock().stalls == Some(&params["Action"]);
    let reply = match signer(&headers, &body, service) {
        Some(key) => cloud.lock().answer(&key, params),
        None => Some(error(403, "SignatureDoesNotMatch")),
    };
    if stalls {
        std::future::pending::<()>().await;
    }
    let Some((status, body)) = reply else { return Ok(()) };
    let length = body.len();
    let head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await
}

/// The access key, if the request has a good Signature Version 4.
fn signer(headers: &BTreeMap<String, String>, body: &[u8], service: &str) -> Option<String> {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let hash = |bytes: &[u8]| hex(digest::digest(&digest::SHA256, bytes).as_ref());
    let authorization = headers.get("authorization")?;
    let (key, _) = authorization.split_once("Credential=")?.1.split_once('/')?;
    let time = headers.get("x-amz-date")?;
    let scope = format!("{}/us-east-1/{service}/aws4_request", &time[..8]);

    let names = ["content-type", "host", "x-amz-date", "x-amz-security-token"];
    let mut lines = String::new();
    for name in names {
        lines += &format!("{name}:{}\n", headers.get(name)?);
    }
    let names = names.join(";");
    let canonical = format!("POST\n/\n\n{lines}\n{names}\n{}", hash(body));
    let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{}", hash(canonical.as_bytes()));
    let mac = |key: Vec<u8>, part: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
    };
    let signature =
        hex(&scope.split('/').chain([&*text]).fold(format!("AWS4{SECRET}").into(), mac));
    let expected = format!(
        "AWS4-HMAC-SHA256 Credential={key}/{scope}, SignedHeaders={names}, Signature={signature}"
    );
    (*authorization == expected).then(|| key.to_owned())
}
