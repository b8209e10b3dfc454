//! Checks a document's executors and files, and turns them into a task's steps and its workspace.

use std::collections::BTreeMap;

use fleetfit_core::Quoted;
use fleetfit_storage::{Storage, Url};
use fleetfit_tasks::{Step, Wiring, Workspace};

use crate::Error;
use crate::document::{Document, Executor, FileType, Input, Output};
use crate::error::Result;

const MOST_EXECUTORS: usize = 64;
/// The most inputs that a task may have, and likewise the most outputs and the most volumes.
const MOST_PATHS: usize = 10_000;
/// The longest path, name in a path, and argument or variable. They keep a task within Linux's own limits.
const PATH_BYTES: usize = 3000;
const NAME_BYTES: usize = 255;
const ARGUMENT_BYTES: usize = (128 << 10) - 1;
/// The limit on the `content` of all a task's inputs together, since that is kept in the journal and in memory.
const CONTENT_BYTES: usize = 1 << 20;
/// Top-level directories that a task may not use, because a container's kernel file systems are mounted there.
const RESERVED: [&str; 3] = ["dev", "proc", "sys"];

/// A field of one item in a list, and what is wrong with it.
type Problem = (&'static str, String);

/// Checks a document, and returns the task's steps and workspace. Each input's `content` is moved out of the document.
/// This function blocks, since it follows the links in local URLs.
pub(crate) fn read(document: &mut Document, storage: &Storage) -> Result<(Vec<Step>, Workspace)> {
    let (steps, wirings): (Vec<_>, _) =
        each("executors", &mut document.executors, MOST_EXECUTORS, step)?.into_iter().unzip();
    if steps.is_empty() {
        return Err(Error::in_field("executors", "a task needs at least one"));
    }
    let mut workspace = Workspace::default();
    workspace.steps = wirings;
    workspace.inputs = each("inputs", &mut document.inputs, MOST_PATHS, |it| input(it, storage))?;
    workspace.outputs =
        each("outputs", &mut document.outputs, MOST_PATHS, |it| output(it, storage))?;
    workspace.volumes =
        each("volumes", &mut document.volumes, MOST_PATHS, |it| required_path("", Some(it)))?;
    if workspace.inputs.iter().map(|it| it.content.len()).sum::<usize>() > CONTENT_BYTES {
        return Err(Error::in_field(
            "inputs",
            "their content is over the limit of 1 MiB in all; give a url instead",
        ));
    }
    refuse_overwrites(&workspace.outputs)?;
    drop_repeats(&mut workspace.inputs).map(|()| (steps, workspace))
}

fn each<T, U>(
    list: &str,
    items: &mut Option<Vec<T>>,
    most: usize,
    read: impl Fn(&mut T) -> Result<U, Problem>,
) -> Result<Vec<U>> {
    let items = items.as_deref_mut().unwrap_or_default();
    if items.len() > most {
        return Err(Error::in_field(
            list,
            format!("there are {}, which is over the limit of {most}", items.len()),
        ));
    }
    let one = |(at, item)| {
        read(item).map_err(|(field, problem)| {
            Error::in_field(format!("{list}[{at}].{field}").trim_end_matches('.'), problem)
        })
    };
    items.iter_mut().enumerate().map(one).collect()
}

/// Removes inputs that are listed twice, as a workflow engine may do. Two different files at one path are an error.
fn drop_repeats(inputs: &mut Vec<fleetfit_tasks::Input>) -> Result<()> {
    let mut first_at = BTreeMap::new();
    for (at, input) in inputs.iter().enumerate() {
        let first = *first_at.entry(input.path.clone()).or_insert(at);
        if inputs[first] != *input {
            return Err(Error::in_field(
                &format!("inputs[{at}].path"),
                format!("inputs[{first}] has it too"),
            ));
        }
    }
    inputs.retain(|input| first_at.remove(&input.path).is_some());
    Ok(())
}

/// Refuses two output files that have the same URL. Directories and wildcards may share a URL, since a clash between
/// their files shows only when they are delivered.
fn refuse_overwrites(outputs: &[fleetfit_tasks::Output]) -> Result<()> {
    let mut first_at = BTreeMap::new();
    for (at, output) in outputs.iter().enumerate() {
        if !output.is_directory && output.prefix.is_none() {
            let first = *first_at.entry(&output.url).or_insert(at);
            if outputs[first].path != output.path {
                return Err(Error::in_field(
                    &format!("outputs[{at}].url"),
                    format!("outputs[{first}] has it too"),
                ));
            }
        }
    }
    Ok(())
}

fn step(executor: &mut Executor) -> Result<(Step, Wiring), Problem> {
    let (mut step, mut wiring) = (Step::default(), Wiring::default());
    let image = executor.image.as_deref().unwrap_or_default().trim();
    let image = image.strip_prefix("docker://").unwrap_or(image);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/:@".contains(c);
    // podman would take a name such as `dir:/x` for a path on the VM.
    if !(image.starts_with(|c: char| c.is_ascii_alphanumeric()) && image.chars().all(is_plain))
        || image.contains(":/")
    {
        return Err((
            "image",
            format!("is {}; it must name an image, such as ubuntu:24.04", Quoted(image)),
        ));
    }
    (step.image, step.command) = (Some(image.into()), executor.command.clone().unwrap_or_default());
    step.variables = executor.env.clone().into_iter().flatten().collect();
    let is_unfit = |text: &String| text.len() > ARGUMENT_BYTES || text.contains('\0');
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if step.command.first().is_none_or(String::is_empty) {
        return Err(("command", "must list a program, and then its arguments".into()));
    } else if step.command.iter().any(is_unfit) {
        return Err((
            "command",
            "has an argument with a zero byte, or of 128 KiB or more; put that in an input".into(),
        ));
    } else if let Some((name, _)) = step
        .variables
        .iter()
        .find(|(name, value)| !is_name(name) || is_unfit(&format!("{name}={value}")))
    {
        let rule = "a name has ASCII letters, digits and '_', and a value is under 128 KiB and has no zero byte";
        return Err(("env", format!("cannot have {}; {rule}", Quoted(name))));
    }
    wiring.workdir = path("workdir", executor.workdir.as_deref())?;
    for (field, given, own) in [
        ("stdin", &executor.stdin, &mut wiring.stdin),
        ("stdout", &executor.stdout, &mut wiring.stdout),
        ("stderr", &executor.stderr, &mut wiring.stderr),
    ] {
        let given =
            given.as_deref().filter(|it| !["", "/dev/null", &format!("/dev/{field}")].contains(it));
        *own = given.map(|it| required_path(field, Some(it))).transpose()?;
    }
    if wiring.stdin.is_some() && [&wiring.stdout, &wiring.stderr].contains(&&wiring.stdin) {
        return Err((
            "stdin",
            "is also its stdout or stderr, which would empty it before it is read".into(),
        ));
    }
    wiring.ignores_errors = executor.ignore_error == Some(true);
    Ok((step, wiring))
}

fn input(given: &mut Input, storage: &Storage) -> Result<fleetfit_tasks::Input, Problem> {
    let mut input = fleetfit_tasks::Input::default();
    input.path = required_path("path", given.path.as_deref())?;
    // The spec says that content overrides the URL. With no URL, even empty content makes a file.
    match given
        .content
        .take_if(|it| !it.is_empty() || given.url.as_deref().is_none_or(str::is_empty))
    {
        Some(_) if given.r#type == Some(FileType::Directory) => {
            return Err(("content", "cannot be that of a DIRECTORY".into()));
        }
        Some(content) => input.content = content,
        None => input.url = Some(url(given.url.as_deref(), storage)?),
    }
    Ok(input)
}

fn output(given: &mut Output, storage: &Storage) -> Result<fleetfit_tasks::Output, Problem> {
    let mut output = fleetfit_tasks::Output::default();
    (output.path, output.url) =
        (required_path("path", given.path.as_deref())?, url(given.url.as_deref(), storage)?);
    output.is_directory = given.r#type == Some(FileType::Directory);
    let Some(first_wildcard) = output.path.find(['*', '?', '[']) else { return Ok(output) };
    output.prefix = match path("path_prefix", given.path_prefix.as_deref())? {
        Some(prefix) if output.path[..first_wildcard].starts_with(&prefix) => Some(prefix),
        Some(_) => {
            return Err((
                "path_prefix",
                "must be a beginning of the path, up to its first wildcard at most".into(),
            ));
        }
        None if output.path.contains(['*', '?']) => {
            return Err(("path_prefix", "is required, since the path has wildcards".into()));
        }
        // Without a prefix, a bracket is more likely a part of a name.
        None => None,
    };
    Ok(output)
}

fn url(text: Option<&str>, storage: &Storage) -> Result<String, Problem> {
    let text = text.filter(|it| !it.is_empty()).ok_or(("url", "is required".to_owned()))?;
    let blame = |problem: String| ("url", format!("{} {problem}", Quoted(text)));
    if text.len() > PATH_BYTES {
        return Err(blame(format!("is over the limit of {PATH_BYTES} bytes")));
    }
    let url: Url = text.parse().map_err(blame)?;
    storage.check(&url).map_err(|cause| blame(format!("is not allowed: {cause}")))?;
    Ok(text.into())
}

fn required_path(field: &'static str, text: Option<&str>) -> Result<String, Problem> {
    match path(field, text)? {
        Some(path) if path == "/" => Err((field, "cannot be the root directory".into())),
        path => path.ok_or((field, "is required".into())),
    }
}

/// Checks a path in a container, and normalises it. Empty text gives `None`.
fn path(field: &'static str, text: Option<&str>) -> Result<Option<String>, Problem> {
    let Some(text) = text.filter(|it| !it.is_empty()) else { return Ok(None) };
    let names = Vec::from_iter(text.split('/').filter(|it| !["", "."].contains(it)));
    let problem: String = if !text.starts_with('/') {
        "must be an absolute path".into()
    } else if names.contains(&"..") || text.contains(|c: char| c.is_ascii_control()) {
        "must have no '..' and no control character in it".into()
    } else if text.len() > PATH_BYTES || names.iter().any(|it| it.len() > NAME_BYTES) {
        format!("is over the limit of {PATH_BYTES} bytes, or of {NAME_BYTES} for one name")
    } else if names.first().is_some_and(|it| RESERVED.contains(it)) {
        "is in a directory that belongs to the kernel".into()
    } else {
        return Ok(Some(format!("/{}", names.join("/"))));
    };
    Err((field, format!("{} {problem}", Quoted(text))))
}
