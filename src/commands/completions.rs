use std::io::Write;

use clap::CommandFactory;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  source <(fleetfit completions bash)")]
pub(crate) struct Args {
    /// The shell to print a script for
    shell: clap_complete::Shell,
}

impl Args {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Cli::command(), "fleetfit", &mut script);
        Ok(std::io::stdout().write_all(&script)?)
    }
}
