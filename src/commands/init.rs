use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tonic::Code;

use crate::cloud::Cloud;
use crate::cloud::starter::Starter;
use crate::exit::Failure;
use crate::local_folder;
use crate::output::{say, shell_word};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "\
This command creates nothing in the cloud, and overwrites no file. It ends by printing the next steps.

Examples:
  fleetfit init local
  fleetfit init ec2 --region eu-west-1")]
pub(crate) struct Args {
    /// The settings file to write. A secret is written beside it: ssh.secret, with which `fleetfit run` logs in to VMs,
    /// or for local the token fleetfit.token
    #[arg(long, value_name = "FILE", default_value = "fleetfit.toml")]
    out: PathBuf,
    #[command(flatten)]
    starter: Starter,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (out, is_local) = (shell_word(&self.out), self.starter.cloud == Cloud::Local);
        let secret =
            self.out.with_file_name(if is_local { local_folder::TOKEN } else { "ssh.secret" });
        if self.out.symlink_metadata().is_ok() {
            let message = format!("{out} exists, and was left alone; give --out another name");
            return Err(Failure::new(Code::AlreadyExists, message).into());
        }
        let text = self.starter.text(&secret).await?;
        write_new(&self.out, &text, 0o666)?;
        // Keep an existing secret, because running VMs may trust it.
        if secret.symlink_metadata().is_err() {
            let [high, low]: [u128; 2] = rand::random();
            write_new(&secret, &format!("{high:032x}{low:032x}\n"), 0o600)?;
        }
        if let Some((path, script)) =
            self.starter.boot_script(&secret).filter(|it| it.0.symlink_metadata().is_err())
        {
            write_new(&path, script, 0o666)?;
        }
        say(format!(
            "Wrote {out}, which uses the secret in {}. Checking it:\n",
            shell_word(&secret)
        ))?;
        let checked = super::check::Args::of(Settings::of_file(self.out.clone())).run().await;
        checked
            .with_context(|| format!("mend that, and then run `fleetfit check --config {out}`"))?;
        self.starter.caveat().map_or(Ok(()), |caveat| say(format!("\n{caveat}")))?;
        Ok(say(if is_local { local_steps(&self.out, &secret)? } else { cloud_steps(&out) })?)
    }
}

fn cloud_steps(out: &str) -> String {
    format!(
        "\nCheck the cloud's side, and then try one VM from its launch to its stop:\n\
         \x20 fleetfit doctor --config {out}\n\
         \x20 fleetfit doctor --config {out} --launch\n\n\
         Start the daemon, and from another terminal run a job:\n\
         \x20 fleetfit serve --config {out}\n\
         \x20 fleetfit run cpu=1 memory=1Gi -- uname -a\n\n\
         Stopping the daemon leaves VMs running. To stop the bill, while the daemon runs:\n\
         \x20 fleetfit shutdown default --force --wait"
    )
}

fn local_steps(out: &Path, token: &Path) -> anyhow::Result<String> {
    let (config, token_file) = match out == Path::new(local_folder::SETTINGS) {
        true => Default::default(),
        false => (
            format!(" --config {}", shell_word(out)),
            format!(" --token-file {}", shell_word(token)),
        ),
    };
    Ok(format!(
        "\nStart the daemon, and from another terminal in this folder run a job:\n\
         \x20 fleetfit serve{config}\n\
         \x20 fleetfit run{token_file} cpu=1 -- uname -a\n\n\
         In any other folder, and for the client libraries, name the token first:\n\
         \x20 export FLEETFIT_TOKEN_FILE={}",
        shell_word(&std::path::absolute(token)?)
    ))
}

fn write_new(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {}", shell_word(path)))
}
