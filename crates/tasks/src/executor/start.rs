//! The request that starts an attempt on its VM.

use fleetfit_agent::script::{self, Share};

use super::attempt::{Follower, inputs};
use super::protocol::{Input, Layout, Pull, Readiness, Start, Wanted};
use crate::books::Order;
use crate::{Step, Workspace};

impl Follower<'_> {
    /// Builds the request that starts the attempt. The error says why the attempt cannot start.
    pub(super) fn start_request(&self) -> Result<Start<'_>, String> {
        let Order { given, job, index, number, .. } = self.order;
        let secrets =
            &self.link.context.sealer.open(&given.request.sealed).map_err(|error| error.message)?;
        let workspace = given.request.workspace.as_deref();
        let devices = |name: &str| {
            let (_, indices) = job.devices.iter().find(|(own, _)| *own == name)?;
            Some(indices.map(|index| index as u32).collect())
        };
        // A resized task is told of all that it asked for, so that it starts as many threads as ever.
        let granted = Share::new(job.spec.id.as_str(), &job.spec.resources, devices);
        let share = Share::new(job.spec.id.as_str(), &given.request.job.resources, devices)
            .with_ports(job.ports().map(|(port, number)| (port.name, number.into())));
        let own = [
            ("FLEETFIT_TASK_ID", Some(given.id_of(*index))),
            ("FLEETFIT_ATTEMPT", Some(number.to_string())),
            ("FLEETFIT_INDEX", given.request.array.as_ref().map(|_| index.to_string())),
        ];
        let own = Vec::from_iter(
            own.into_iter().filter_map(|(name, it)| Some((name.into(), it?.into()))),
        );
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).expect("it was made of text");
        let scripts = given.request.steps.iter().map(|step| {
            let mut script = step.script();
            script.variables.splice(..0, own.clone());
            (script.has_secrets, script.is_warm) =
                (!secrets.is_empty(), given.request.warm.is_some());
            script.has_workspace = workspace.is_some();
            if script.is_warm {
                script.fill_in_ports(&share);
            }
            text(script.text(&share, self.folder))
        });
        Ok(Start {
            name: self.folder,
            scripts: scripts.collect(),
            secrets: if secrets.is_empty() {
                String::new()
            } else {
                text(script::secrets(secrets))
            },
            inputs: inputs(self.order)
                .map(|(name, _, is_checkpoint)| Input { name, is_checkpoint })
                .collect(),
            fetch: &given.request.fetch,
            has_container: given.request.has_container(),
            cpu_millis: share.cpu_millis,
            granted_cpu_millis: granted.cpu_millis,
            memory: granted.memory,
            timeout: given.request.timeout.map(|it| it.as_secs_f64()),
            max_log: self.link.context.settings.max_log,
            warm: given.request.warm.as_ref().map(|warm| Readiness {
                waits_for_file: warm.waits_for_file,
                ports: job
                    .ports()
                    .map(|(port, number)| (port.protocol.to_string(), number))
                    .collect(),
            }),
            pulls: given
                .request
                .steps
                .iter()
                .map(|step| self.pull_for(step))
                .collect::<Result<_, _>>()?,
            workspace: workspace.map(|workspace| self.layout(workspace)),
        })
    }

    /// The image that the agent must pull before a step. `None` if the step's script can pull its own, which it does
    /// unless the task has a workspace or the image needs the pool's login.
    fn pull_for(&self, step: &Step) -> Result<Option<Pull>, String> {
        let Some(image) = step.image.clone() else { return Ok(None) };
        let (full_name, registry) =
            (with_registry(&image), self.link.context.dial.registry(&self.link.vm.pool));
        let registry = registry.filter(|it| full_name.split('/').next() == Some(&it.host));
        let login = registry.map(|it| match it.password() {
            Ok(password) => Ok([it.host, it.user, password]),
            Err(problem) => Err(format!("the password of its pool's registry {problem}")),
        });
        let is_needed = login.is_some() || self.order.given.request.workspace.is_some();
        Ok(Some(Pull { image, full_name, login: login.transpose()? }).filter(|_| is_needed))
    }

    fn layout<'a>(&self, workspace: &'a Workspace) -> Layout<'a> {
        let outputs = workspace.outputs.iter();
        Layout {
            staged: super::stage::name_for(self.order),
            volumes: &workspace.volumes,
            inputs: workspace.inputs.iter().map(|it| &*it.path).collect(),
            outputs: outputs
                .map(|it| Wanted {
                    path: &it.path,
                    is_directory: it.is_directory,
                    is_pattern: it.prefix.is_some(),
                })
                .collect(),
            steps: &workspace.steps,
        }
    }
}

/// Adds Docker Hub's host to an image name that has none. Docker, and so most people, assume that host, but podman
/// would refuse the name or ask.
fn with_registry(image: &str) -> String {
    match image.split_once('/') {
        Some((host, _)) if host.contains(['.', ':']) || host == "localhost" => image.into(),
        Some(_) => format!("docker.io/{image}"),
        None => format!("docker.io/library/{image}"),
    }
}
