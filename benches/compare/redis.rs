//! Redis taking one SET for each request that the daemon would get, with a sync before every reply.

use std::io::Write;

use anyhow::Result;
use fleetfit_load::{Caller, Jobs, Reply};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::transport::Channel;

use crate::etcd::key_and_value;
use crate::process::{Process, free_address};

const OK: &[u8] = b"+OK\r\n";

/// On a connection of its own, as Redis's clients have.
pub(crate) struct Sets {
    stream: TcpStream,
    jobs: Jobs<Channel>,
    /// How many it sends before it reads their replies.
    pipeline: usize,
}

pub(crate) fn server() -> Result<Process> {
    let address = free_address()?;
    let arguments = format!(
        "--bind {} --appendonly yes --appendfsync always --loglevel warning --logfile log",
        address.replace(':', " --port ")
    );
    Process::spawn("redis-server".as_ref(), address, &arguments.split(' ').collect::<Vec<_>>())
}

pub(crate) async fn callers(redis: &Process, count: usize, pipeline: usize) -> Result<Vec<Sets>> {
    let mut callers = Vec::new();
    for jobs in redis.callers(0, count).await? {
        let stream = TcpStream::connect(&redis.address).await?;
        stream.set_nodelay(true)?;
        callers.push(Sets { stream, jobs, pipeline });
    }
    Ok(callers)
}

impl Caller for Sets {
    async fn call(&mut self) -> Result<Reply, tonic::Status> {
        let (mut request, mut replies) = (Vec::new(), vec![0; OK.len() * self.pipeline]);
        for _ in 0..self.pipeline {
            let (key, value) = key_and_value(&mut self.jobs);
            write!(request, "*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), value.len())?;
            request.extend(value.iter().chain(b"\r\n"));
        }
        self.stream.write_all(&request).await?;
        self.stream.read_exact(&mut replies).await?;
        match replies.chunks(OK.len()).all(|reply| reply == OK) {
            true => Ok(Reply::Done(self.pipeline as u64)),
            false => Err(tonic::Status::unknown(String::from_utf8_lossy(&replies))),
        }
    }
}
