//! The URL of a file or a directory, on the daemon's machine or in a bucket.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// The characters that must be percent-encoded in a `file://` URL.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'#').add(b'?');

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub(crate) scheme: Scheme,
    /// The names in the path, joined by single slashes. For an object, the first name is the bucket's.
    pub(crate) path: String,
    /// Whether the URL ended with a slash. That tells a directory from an object, which in a bucket can have the same
    /// name.
    pub(crate) has_slash: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scheme {
    /// A bare path, such as `/data/a`.
    Path,
    File,
    S3,
    Google,
}

impl FromStr for Url {
    /// What is wrong, worded to follow the URL in a sentence.
    type Err = String;

    /// Only a `file://` URL is percent-decoded. An object's key is taken as it is written, as the clouds' own tools do.
    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, path) = match text.split_once(':') {
            _ if text.starts_with('/') => (Scheme::Path, text.into()),
            Some(("file", path))
                if path.starts_with("///") || path.starts_with('/') && !path.starts_with("//") =>
            {
                (Scheme::File, percent_decode_str(path).decode_utf8().map_err(|_| "is not UTF-8")?)
            }
            Some(("s3", path)) if path.starts_with("//") => (Scheme::S3, path.into()),
            Some(("gs", path)) if path.starts_with("//") => (Scheme::Google, path.into()),
            _ => return Err("must start with s3://, gs://, file:/// or /".into()),
        };
        let url = Self::new(scheme, "").join(&path)?;
        if !url.is_local() && path[2..].trim_end_matches('/') != url.path {
            return Err("must not have '//' or '/./' in its key".into());
        }
        Ok(Self { has_slash: path.ends_with('/'), ..url })
    }
}

impl Url {
    pub(crate) fn new(scheme: Scheme, path: &str) -> Self {
        Self { scheme, path: path.into(), has_slash: false }
    }

    /// The URL of something within this directory.
    pub fn join(&self, relative: &str) -> Result<Self, String> {
        let names =
            self.path.split('/').chain(relative.split('/')).filter(|it| !["", "."].contains(it));
        let names = Vec::from_iter(names);
        if names.contains(&"..") {
            return Err("must not have '..' in it".into());
        } else if relative.contains(|c: char| c == '\0' || c.is_ascii_control() && !self.is_local())
        {
            return Err("must not have a control character in it".into());
        }
        Ok(Self::new(self.scheme, &names.join("/")))
    }

    /// Whether the URL is of a path on the daemon's machine, and not in a bucket.
    pub fn is_local(&self) -> bool {
        matches!(self.scheme, Scheme::Path | Scheme::File)
    }

    /// Whether this URL equals `other`, or lies under it.
    pub(crate) fn is_within(&self, other: &Self) -> bool {
        let rest = self.path.strip_prefix(&other.path);
        self.scheme == other.scheme
            && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scheme {
            Scheme::Path => write!(f, "/{}", self.path),
            Scheme::File => write!(f, "file:///{}", utf8_percent_encode(&self.path, ESCAPED)),
            Scheme::S3 => write!(f, "s3://{}", self.path),
            Scheme::Google => write!(f, "gs://{}", self.path),
        }
    }
}
