//! Derives a task's *class* from its name. Tasks of one class run the same tool, and so take about as long.

const CLASS_BYTES: usize = 128;

/// The task's name, without the sample, shard, attempt or random id that a workflow engine has added. For example,
/// `wf.align-shard-3` gives `wf.align`. `None` if nothing is left.
pub(crate) fn class_of(name: &str) -> Option<String> {
    let mut class = name.split(['(', '[']).next()?;
    loop {
        class = class.trim_matches(is_separator);
        // `step_1` and `step_2` are more likely two tools than two shards, so '_' does not separate words.
        match class.rsplit_once(|c| is_separator(c) && c != '_') {
            Some((rest, last)) if is_added(last) => class = rest,
            _ => break,
        }
    }
    let class = class[..class.floor_char_boundary(CLASS_BYTES)].replace(char::is_control, " ");
    Some(class).filter(|it| !it.is_empty())
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || "-_.:/#".contains(c)
}

fn is_added(word: &str) -> bool {
    let is_number = word.bytes().all(|it| it.is_ascii_digit());
    // Sprocket ends a name with twelve random letters and digits.
    let has = |kind: fn(&u8) -> bool| word.as_bytes().iter().any(kind);
    let is_random = word.len() == 12
        && word.bytes().all(|it| it.is_ascii_alphanumeric())
        && (has(u8::is_ascii_digit) || has(u8::is_ascii_uppercase) && has(u8::is_ascii_lowercase));
    let is_hash = word.len() >= 8 && word.bytes().all(|it| it.is_ascii_hexdigit());
    is_number || is_random || is_hash || ["shard", "attempt"].contains(&word)
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_engines_names_lose_only_what_differs_between_samples() {
        for (name, class) in [
            ("count.per_word", Some("count.per_word")),
            ("RNASEQ:STAR_ALIGN (sample 7)", Some("RNASEQ:STAR_ALIGN")),
            ("nf-ALIGN_(a)", Some("nf-ALIGN")),
            ("square-2-Xq3vLp0aZk9T", Some("square")),
            ("snakejob.bwa_map.12", Some("snakejob.bwa_map")),
            ("wf.align-shard-3-attempt-2", Some("wf.align")),
            ("step_2", Some("step_2")),
            (" (1)", None),
        ] {
            assert_eq!(super::class_of(name).as_deref(), class, "{name}");
        }
    }
}
