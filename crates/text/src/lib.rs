//! Decodes all the text that fleetfit is given: settings, secrets, certificates and providers' replies.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Decodes UTF-8, or UTF-16 with a byte-order mark, as Windows editors and PowerShell save it. Any
/// byte-order mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    match text.find(['\u{fffd}', '\0']).filter(|at| malformed || text[*at..].starts_with('\0')) {
        Some(at) => Err(format!("line {} is not UTF-8", text[..at].split('\n').count())),
        None => Ok(text),
    }
}

/// Reads a text file of at most 1 MiB, and decodes it with [`decode`].
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| format!("cannot read it: {cause}"))? as u64 > MAX_FILE_BYTES {
        return Err("it is over the limit of 1 MiB".into());
    }
    decode(&bytes).map(Cow::into_owned).map_err(|cause| format!("{cause}; save the file as UTF-8"))
}

/// Reads a secret from `file` if one is given, and otherwise from the environment `variable`. The error completes a
/// sentence that starts with the setting's name, and never quotes the secret.
pub fn read_secret(file: Option<&Path>, variable: Option<&str>) -> Result<String, String> {
    let text = match (file, variable) {
        (Some(file), _) => {
            read_text(file).map_err(|cause| format!("is in {}: {cause}", secret_file_name(file)))?
        }
        // The name is left out, in case it is the secret itself that was put there by mistake.
        (None, name) => name
            .and_then(|name| std::env::var(name).ok())
            .ok_or("names a variable that is not set")?,
    };
    Ok(text.trim().into())
}

/// The name of a secret's file, in a form that is safe for an error message. People sometimes put the secret itself
/// where its file's name belongs, so a name that looks like a secret is not shown.
pub fn secret_file_name(path: &Path) -> String {
    let name = path.to_string_lossy();
    let is_like_a_secret = name.contains(['{', '\n'])
        || name.len() > 255
        || name.len() >= 24 && !name.contains(['/', '.']);
    match is_like_a_secret && !path.exists() {
        true => "a file whose name looks like the secret itself".into(),
        false => name.into(),
    }
}

/// Converts a signal's name, such as `USR1`, to its number on Linux. Only the signals that programs commonly use for
/// notification are accepted.
#[doc(hidden)]
pub fn signal_number(text: &str) -> Result<u8, String> {
    const SIGNALS: [(&str, u8); 7] = [
        ("HUP", 1),
        ("INT", 2),
        ("QUIT", 3),
        ("USR1", 10),
        ("USR2", 12),
        ("ALRM", 14),
        ("TERM", 15),
    ];
    let name = text.trim().to_ascii_uppercase();
    let name = name.strip_prefix("SIG").unwrap_or(&name);
    let found = SIGNALS.iter().find(|(own, number)| *own == name || number.to_string() == name);
    found
        .map(|(_, number)| *number)
        .ok_or_else(|| format!("use one of {}", SIGNALS.map(|(name, _)| name).join(", ")))
}

/// An error and its sources, on one line.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    messages(error).collect::<Vec<_>>().join(": ")
}

/// The last of an error's sources, which is usually the one that says what really happened.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    messages(error).last().unwrap_or_default()
}

fn messages(error: &(dyn std::error::Error + 'static)) -> impl Iterator<Item = String> {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string)
}

/// Refuses a command's time-out if it exceeds `longest`, the longest run that its pool's `max_vm_lifetime` allows.
#[doc(hidden)]
pub fn check_timeout(
    timeout: std::time::Duration,
    longest: std::time::Duration,
) -> Result<(), String> {
    let [own, left] = [timeout, longest].map(humantime::format_duration);
    (timeout <= longest).then_some(()).ok_or_else(|| {
        format!(
            "the time-out is {own}, but a VM of this pool may have only {left} left of its max_vm_lifetime; \
             shorten the time-out, or raise that setting"
        )
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_byte_order_mark_is_dropped_and_other_encodings_are_refused() {
        for bytes in [
            &b"a\xc3\xa9"[..],
            b"\xef\xbb\xbfa\xc3\xa9",
            b"\xff\xfea\0\xe9\0",
            b"\xfe\xff\0a\0\xe9",
        ] {
            assert_eq!(super::decode(bytes).as_deref(), Ok("a\u{e9}"));
        }
        for bytes in [&b"a\n\xe9"[..], b"a\nb\0"] {
            assert_eq!(super::decode(bytes), Err("line 2 is not UTF-8".into()));
        }
    }
}
