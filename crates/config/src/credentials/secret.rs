//! Reads a token or a password. No error repeats it.

use std::path::Path;

/// From the file if there is one, and else from the variable. The error follows a key in a sentence.
pub fn read_secret(file: Option<&Path>, variable: Option<&str>) -> Result<String, String> {
    let text = match (file, variable) {
        (Some(file), _) => {
            crate::read_text(file).map_err(|cause| format!("is in {}: {cause}", file.display()))?
        }
        // The name is left out, in case it is the secret itself that was put there by mistake.
        (None, name) => name
            .and_then(|name| std::env::var(name).ok())
            .ok_or("names a variable that is not set")?,
    };
    Ok(text.trim().into())
}
