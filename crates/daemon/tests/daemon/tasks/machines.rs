//! What runs on the VMs: a model of the agent, which speaks its protocol and notes every start.
//! `tests/run` does the same to the real agent, though with fewer faults.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Name, Vm, VmId};
use fleetfit_provider::mock::Mock;
use fleetfit_tasks::{Dial, Pipes};
use parking_lot::Mutex;
use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::harness::{Harness, Outside};
use crate::world::secs;

/// A task's id, and the number of its attempt.
pub(crate) type AttemptId = (String, usize);

/// What a command does. Its words are these four numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Command {
    pub(crate) seconds: u64,
    pub(crate) exit_code: u64,
    /// In bytes a second, on each stream.
    pub(crate) log_rate: u64,
    pub(crate) output_bytes: u64,
}

/// The contents of every log and archive. `kind` tells them apart, so that a mix-up shows.
pub(crate) fn contents(kind: impl std::fmt::Debug, range: std::ops::Range<u64>) -> Vec<u8> {
    // A length that divides no page and no part.
    let mut unit = format!("{kind:?}").into_bytes();
    unit.extend((unit.len()..251).map(|at| at as u8));
    unit.rotate_left(range.start as usize % 251);
    let mut all = unit.repeat(range.end.saturating_sub(range.start) as usize / 251 + 1);
    all.truncate(range.end.saturating_sub(range.start) as usize);
    all
}

pub(crate) struct Run {
    pub(crate) id: AttemptId,
    pub(crate) vm: VmId,
    pub(crate) command: Command,
    started: Instant,
    /// When it ends, or has ended.
    ends: Instant,
    /// How, if that is not by itself.
    cut_short: Option<&'static str>,
    /// Its VM still has its folder.
    has_folder: bool,
    /// How much of its outputs has been read.
    packed: u64,
    /// For a game server. It is ready after the seconds that its variable `READY_AFTER` gives.
    ready_at: Option<Instant>,
    /// A game server ends as many seconds after it gets this as the payload's first word says.
    pub(crate) payload: Option<String>,
}

impl Run {
    pub(crate) fn log_size(&self) -> u64 {
        (self.ends.min(Instant::now()) - self.started).as_millis() as u64 * self.command.log_rate
            / 1000
    }

    pub(crate) fn is_running(&self) -> bool {
        self.ends > Instant::now()
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.ready_at.is_some_and(|time| time <= self.ends.min(Instant::now()))
    }

    /// Whether the daemon stopped it before its own end.
    pub(crate) fn was_stopped(&self) -> bool {
        matches!(self.cut_short, Some("killed" | "removed"))
    }

    fn hand_over(&mut self, payload: &[u8]) {
        let payload = String::from_utf8(payload.into()).unwrap();
        if self.is_running() && self.payload.is_none() {
            self.ends = Instant::now() + secs(payload.split(' ').next().unwrap().parse().unwrap());
        }
        self.payload.get_or_insert(payload);
    }

    pub(crate) fn cut_short(&mut self, how: &'static str) {
        if self.is_running() || how == "lost" {
            (self.ends, self.cut_short) = (self.ends.min(Instant::now()), Some(how));
        }
    }
}

#[derive(Default)]
struct Machine {
    boot: u64,
    /// The number of the newest session.
    session: u64,
    inputs: BTreeMap<String, Vec<u8>>,
    cut_off_until: Option<Instant>,
}

pub(crate) struct Machines {
    cloud: Arc<Mock>,
    machines: BTreeMap<VmId, Machine>,
    /// By the attempt's name on its VM. None is ever taken out.
    pub(crate) runs: BTreeMap<String, Run>,
    /// The VMs that were killed, restarted or cut off, on which attempts may fairly be lost.
    pub(crate) harmed: BTreeSet<VmId>,
    pub(crate) violations: Vec<String>,
    /// The chance of each fault, before and after each request.
    pub(crate) chance: f64,
    pub(crate) is_daemon_online: bool,
    pub(crate) rng: StdRng,
}

impl Machines {
    pub(crate) fn new(outside: &Outside, rng: StdRng) -> Arc<Mutex<Self>> {
        let (machines, runs, harmed, violations) = Default::default();
        let cloud = outside.cloud.clone();
        Arc::new(Mutex::new(Self {
            cloud,
            machines,
            runs,
            harmed,
            violations,
            chance: 0.0,
            is_daemon_online: true,
            rng,
        }))
    }

    pub(crate) fn provider_id(&self, vm: VmId) -> Option<Name> {
        self.cloud
            .instances()
            .into_iter()
            .find(|it| it.vm_id == vm.to_string())
            .map(|it| it.provider_id)
    }

    pub(crate) fn kill(&mut self, vm: VmId) {
        self.restart(vm, false);
        self.provider_id(vm).map(|id| self.cloud.reclaim(&id));
    }

    /// A power cut may leave no trace of the folders.
    pub(crate) fn restart(&mut self, vm: VmId, keeps_folders: bool) {
        let machine = self.machines.entry(vm).or_default();
        (machine.boot, machine.session, machine.inputs) =
            (machine.boot + 1, machine.session + 1, BTreeMap::new());
        for run in self.runs.values_mut().filter(|run| run.vm == vm && run.has_folder) {
            run.cut_short("lost");
            run.has_folder = keeps_folders;
        }
        self.harmed.insert(vm);
    }

    pub(crate) fn cut_off(&mut self, vm: VmId, span: Duration) {
        let machine = self.machines.entry(vm).or_default();
        (machine.session, machine.cut_off_until) =
            (machine.session + 1, Some(Instant::now() + span));
    }

    /// Returns whether the connection goes on.
    fn roll(&mut self, vm: VmId) -> bool {
        let keeps_folders = self.rng.random();
        match self.rng.random_bool(self.chance).then(|| self.rng.random_range(0..8)) {
            None => return true,
            Some(0) => self.kill(vm),
            Some(1) => self.restart(vm, keeps_folders),
            Some(_) => {}
        }
        false
    }

    fn start(&mut self, vm: VmId, request: &Value) {
        let (name, script) =
            (request["name"].as_str().unwrap(), request["scripts"][0].as_str().unwrap());
        let variable = |name| script.split_once(name).unwrap().1.split_once('\'').unwrap().0;
        let id = (
            variable("FLEETFIT_TASK_ID=").to_owned(),
            variable("FLEETFIT_ATTEMPT=").parse().unwrap(),
        );
        if self.runs.get(name).is_some_and(|run| run.has_folder) {
            return;
        } else if self.runs.contains_key(name) {
            self.violations.push(format!("{id:?} started twice"));
        }
        for input in request["inputs"].as_array().unwrap() {
            let archive = self.machines[&vm].inputs.get(input["name"].as_str().unwrap());
            if archive.is_none_or(|it| *it != contents("inputs", 0..it.len() as u64)) {
                self.violations.push(format!("{id:?} started without its inputs"));
            }
        }
        let words = script.rsplit_once("exec ").unwrap().1.split(' ');
        let numbers = Vec::from_iter(words.map(|word| word.trim_matches('\'').parse().unwrap()));
        let [seconds, exit_code, log_rate, output_bytes] = numbers[..] else { panic!("{script}") };
        let (command, started) =
            (Command { seconds, exit_code, log_rate, output_bytes }, Instant::now());
        let ends = started + secs(seconds);
        let ready_at = request["warm"]
            .is_object()
            .then(|| started + secs(variable("READY_AFTER=").parse().unwrap()));
        self.runs.insert(
            name.into(),
            Run {
                id,
                vm,
                command,
                started,
                ends,
                cut_short: None,
                has_folder: true,
                packed: 0,
                ready_at,
                payload: None,
            },
        );
    }

    /// Returns the answer, if there is one.
    fn obey(&mut self, vm: VmId, request: &Value, bytes: &[u8]) -> Option<(Value, Vec<u8>)> {
        let (name, number) =
            (request["name"].as_str().unwrap_or_default(), |key| request[key].as_u64().unwrap());
        let machine = self.machines.get_mut(&vm).unwrap();
        match (
            request["verb"].as_str().unwrap(),
            self.runs.get_mut(name).filter(|run| run.has_folder),
        ) {
            ("hello", _) => {
                let names = Vec::from_iter(
                    self.runs.iter().filter(|(_, it)| it.vm == vm && it.has_folder).map(|it| it.0),
                );
                let inputs =
                    Vec::from_iter(machine.inputs.keys().filter(|name| !name.ends_with(".part")));
                return Some((
                    json!({"boot": machine.boot.to_string(), "attempts": names, "inputs": inputs}),
                    vec![],
                ));
            }
            ("put_input", _) => {
                let mut part = machine.inputs.remove(&format!("{name}.part")).unwrap_or_default();
                part.resize(number("offset") as usize, 0);
                part.extend(bytes);
                let suffix = if part.len() as u64 == number("size") { "" } else { ".part" };
                machine.inputs.insert(format!("{name}{suffix}"), part);
                return Some((json!({}), vec![]));
            }
            ("keep_inputs", _) => {
                let names = request["names"].as_array().unwrap();
                machine
                    .inputs
                    .retain(|name, _| names.contains(&name.trim_end_matches(".part").into()));
            }
            ("start", _) => self.start(vm, request),
            ("signal", Some(run)) if request["how"] == "stop" => run.cut_short("killed"),
            ("list_handed", _) => {
                let is_handed = |it: &Run| it.vm == vm && it.is_running() && it.payload.is_some();
                let names =
                    Vec::from_iter(self.runs.iter().filter(|it| is_handed(it.1)).map(|it| it.0));
                return Some((json!({"attempts": names}), vec![]));
            }
            ("hand_over", run) => {
                run.expect("only a server that has started is claimed").hand_over(bytes);
                return Some((json!({}), vec![]));
            }
            ("look", run) => {
                let run = run.expect("only an attempt that has started is looked at");
                let result = match run.cut_short {
                    _ if run.is_running() => Value::Null,
                    Some("killed") => json!({"outcome": "killed 15", "stopped": true}),
                    Some(_) => json!({"outcome": "lost the VM restarted"}),
                    None => json!({"outcome": format!("exited {}", run.command.exit_code)}),
                };
                let (started, sizes) = (run.started.elapsed().as_secs_f64(), [run.log_size(); 2]);
                let mut status =
                    json!({"result": result, "started_ago": started, "log_sizes": sizes});
                (status["is_ready"], status["is_handed"]) =
                    (run.is_ready().into(), run.payload.is_some().into());
                return Some((status, vec![]));
            }
            ("read_log", run) => {
                let (offset, stream) =
                    (number("offset"), usize::from(request["stream"] == "stderr"));
                let read = |run: &mut Run| {
                    contents((&run.id, stream), offset..run.log_size().min(offset + number("size")))
                };
                return Some((json!({}), run.map(read).unwrap_or_default()));
            }
            ("pack", Some(run)) => run.packed = number("skip"),
            ("read_outputs", Some(run)) => {
                let (start, end) =
                    (run.packed, run.command.output_bytes.min(run.packed + number("size")));
                run.packed = end;
                let problems = (end == run.command.output_bytes).then_some("");
                return Some((json!({"problems": problems}), contents(&run.id, start..end)));
            }
            ("remove", Some(run)) => {
                run.cut_short("removed");
                run.has_folder = false;
            }
            _ => {}
        }
        None
    }
}

/// The VMs as one run of the daemon sees them.
#[derive(Clone)]
pub(crate) struct View(pub(crate) Arc<Mutex<Machines>>, pub(crate) Arc<Harness>);

#[async_trait::async_trait]
impl Dial for View {
    fn check(&self, _: &Name) -> Result<(), String> {
        Ok(())
    }

    fn is_online(&self, _: &Name) -> bool {
        self.0.lock().is_daemon_online
    }

    async fn dial(&self, vm: &Vm) -> Result<Pipes, String> {
        self.1.step("before dial").await;
        let mut all = self.0.lock();
        let is_there = all.provider_id(vm.id).is_some();
        let machine = all.machines.entry(vm.id).or_default();
        if !is_there || machine.cut_off_until.is_some_and(|until| until > Instant::now()) {
            return Err("no route to host".into());
        }
        machine.session += 1;
        let ((from, answers), (to, requests)) =
            (tokio::io::duplex(1 << 20), tokio::io::duplex(1 << 20));
        tokio::spawn(self.clone().session(vm.id, machine.session, requests, answers));
        Ok((Box::new(from), Box::new(to)))
    }
}

type Message = (Value, Vec<u8>);

impl View {
    /// Requests that were sent before the daemon died are still obeyed, however late.
    async fn session(
        self,
        vm: VmId,
        session: u64,
        mut requests: DuplexStream,
        mut answers: DuplexStream,
    ) {
        let (sender, mut outbox) = mpsc::unbounded_channel::<Message>();
        let speak = async {
            loop {
                let (text, bytes) = tokio::time::timeout(secs(5), outbox.recv())
                    .await
                    .ok()
                    .flatten()
                    .unwrap_or((json!({"id": 0}), vec![]));
                let text = text.to_string().into_bytes();
                let lengths = [text.len(), bytes.len()].map(|it| (it as u32).to_be_bytes());
                _ = answers.write_all(&[lengths.as_flattened(), &text, &bytes].concat()).await;
            }
        };
        let listen = async {
            loop {
                let (text, bytes) =
                    (requests.read_u32().await.ok()?, requests.read_u32().await.ok()?);
                let (mut text, mut bytes) = (vec![0; text as usize], vec![0; bytes as usize]);
                requests.read_exact(&mut text).await.ok()?;
                requests.read_exact(&mut bytes).await.ok()?;
                let request: Value = serde_json::from_slice(&text).unwrap();
                if request["verb"] == "look" {
                    tokio::spawn(self.clone().look(vm, session, request, sender.clone()));
                    continue;
                }
                let delay = {
                    let all = &mut *self.0.lock();
                    if all.rng.random_bool(all.chance) { all.rng.random_range(1..100) } else { 0 }
                };
                sleep(secs(delay)).await;
                self.answer(vm, session, &request, &bytes, &sender)?;
            }
        };
        tokio::select! {
            biased;
            None::<()> = listen => {}
            () = speak => {}
        }
    }

    async fn look(
        self,
        vm: VmId,
        session: u64,
        request: Value,
        sender: mpsc::UnboundedSender<Message>,
    ) {
        let deadline = Instant::now() + Duration::from_secs_f64(request["wait"].as_f64().unwrap());
        let news = {
            let run = &self.0.lock().runs[request["name"].as_str().unwrap()];
            run.ready_at
                .filter(|_| request["until_ready"] == true)
                .unwrap_or(run.ends)
                .min(run.ends)
        };
        tokio::time::sleep_until(deadline.min(news)).await;
        let mut all = self.0.lock();
        if all.machines[&vm].session == session
            && all.runs[request["name"].as_str().unwrap()].has_folder
        {
            let (mut answer, _) = all.obey(vm, &request, &[]).unwrap();
            answer["id"] = request["id"].clone();
            _ = sender.send((answer, vec![]));
        }
    }

    /// `None` ends the session.
    fn answer(
        &self,
        vm: VmId,
        session: u64,
        request: &Value,
        bytes: &[u8],
        sender: &mpsc::UnboundedSender<Message>,
    ) -> Option<()> {
        let mut all = self.0.lock();
        (all.roll(vm) && all.machines[&vm].session == session && all.provider_id(vm).is_some())
            .then_some(())?;
        let answer = all.obey(vm, request, bytes);
        if (self.1.crash_at.lock())("after request") {
            self.1.crashed.cancel();
        }
        all.roll(vm).then_some(())?;
        if let Some((mut answer, bytes)) = answer {
            answer["id"] = request["id"].clone();
            _ = sender.send((answer, bytes));
        }
        Some(())
    }
}
