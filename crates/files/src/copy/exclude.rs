//! The patterns of `--exclude`.

use std::path::Path;

use glob::{MatchOptions, Pattern};

use crate::Error;

const OPTIONS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

pub(super) struct Excludes(Vec<Exclude>);

struct Exclude {
    pattern: Pattern,
    /// Whether the pattern contains a slash, and so matches a whole path. Other patterns match a name at any depth.
    is_path: bool,
    /// Whether the pattern ended with a slash, and so matches only folders.
    is_for_folders: bool,
}

impl Excludes {
    pub(super) fn new(patterns: &[String]) -> Result<Self, Error> {
        let parse = |text: &String| {
            let bare = text.trim_end_matches('/');
            let pattern =
                Pattern::new(bare.strip_prefix("./").unwrap_or(bare).trim_start_matches('/'));
            let pattern = pattern
                .map_err(|cause| Error::other(format!("cannot exclude {text:?}: {}", cause.msg)))?;
            Ok(Exclude { pattern, is_path: bare.contains('/'), is_for_folders: bare != text })
        };
        patterns.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// Whether a file or folder is excluded. `name` is its path in the job's directory, and `root` is the path there of
    /// the copied folder that holds it.
    pub(super) fn matches(&self, name: &Path, root: &Path, is_folder: bool) -> bool {
        let last = Path::new(name.file_name().unwrap_or_default());
        let in_root = name.strip_prefix(root).unwrap_or(name);
        self.0.iter().filter(|it| is_folder || !it.is_for_folders).any(|it| {
            let matches = |path: &Path| it.pattern.matches_with(&path.to_string_lossy(), OPTIONS);
            if it.is_path { matches(name) || matches(in_root) } else { matches(last) }
        })
    }
}
