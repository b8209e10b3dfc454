//! The list of commands in `fleetfit --help`, in groups.

use std::fmt::Write;

const GROUPS: [(&str, &[&str]); 8] = [
    ("The daemon", &["init", "types", "check", "doctor", "serve"]),
    ("Tasks", &["submit", "tasks", "logs", "wait", "fetch", "cancel", "rerun", "forget"]),
    ("Game servers", &["claim", "servers"]),
    ("Jobs", &["run", "ssh", "place", "release", "renew", "move"]),
    ("Looking", &["status", "jobs", "vms", "watch"]),
    ("Operating", &["drain", "close", "shutdown", "resume", "backup", "restore", "lift", "verify"]),
    ("Costs and speed", &["costs", "advise", "simulate", "generate", "record", "replay", "bench"]),
    ("Shells", &["completions"]),
];

/// Gives the top-level help a list of commands under headings. It builds the list itself, because clap has no headings
/// for subcommands.
pub(crate) fn with_groups(cli: clap::Command) -> clap::Command {
    let (heading, literal) = (cli.get_styles().get_header(), cli.get_styles().get_literal());
    let mut list = String::new();
    for (group, names) in GROUPS {
        _ = writeln!(list, "{heading}{group}:{heading:#}");
        for name in names {
            let about = cli.find_subcommand(name).and_then(|command| command.get_about());
            let about = about.cloned().unwrap_or_default();
            _ = writeln!(list, "  {literal}{name:<13}{literal:#}{about}");
        }
        list.push('\n');
    }
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{list}{heading}Options:{heading:#}\n{{options}}{{after-help}}"
    );
    cli.help_template(template)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_command_is_in_one_group() {
        let cli = crate::Cli::command();
        let mut commands: Vec<_> =
            cli.get_subcommands().map(|command| command.get_name()).collect();
        let mut grouped: Vec<_> =
            super::GROUPS.iter().flat_map(|(_, names)| *names).copied().collect();
        commands.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(commands, grouped);
    }
}
