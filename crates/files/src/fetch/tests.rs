#![allow(clippy::unwrap_used)]

use EntryType::{Directory, Link, Regular, Symlink};

use super::*;

/// Builds an archive from each entry's kind, name, and contents or link target. The names are written straight into the
/// headers, because the builder's own methods would refuse them.
fn archive(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (kind, name, text) in entries {
        let (link, contents) = if *kind == Regular { ("", *text) } else { (*text, "") };
        let mut header = tar::Header::new_old();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
        header.set_entry_type(*kind);
        header.set_mode(0o644);
        header.set_size(contents.len() as u64);
        header.set_cksum();
        archive.append(&header, contents.as_bytes()).unwrap();
    }
    archive.into_inner().unwrap()
}

/// Fetches `out`, and returns whether all went well.
fn fetch(archive: &[u8], folder: &Path) -> bool {
    let (to, mut report) =
        (Destination::check(folder, &["out".into()]).unwrap(), Report::default());
    to.receive(archive, &Originals::None, &mut report).is_ok() && report.problems.is_empty()
}

#[test]
fn no_fetch_can_write_outside_what_was_asked_for_nor_help_a_later_one_to() {
    let root = tempfile::tempdir().unwrap();
    let (to, kept) =
        (root.path().join("to"), [root.path().join("kept"), root.path().join("to/kept")]);
    let (absolute, parent) = (kept[0].to_str().unwrap(), root.path().to_str().unwrap());
    for (is_fine, entries) in [
        (false, &[(Regular, "../kept", "")][..]),
        (false, &[(Regular, "out/../../kept", "")]),
        (false, &[(Regular, absolute, "")]),
        (false, &[(Regular, "kept", "")]),
        (false, &[(Symlink, "out", "..")]),
        (false, &[(Symlink, "out", parent)]),
        (false, &[(Symlink, "out/up", ".."), (Regular, "out/up/kept", "")]),
        (
            false,
            &[(Symlink, "out/a/b", ".."), (Symlink, "out/a/b/up", ".."), (Regular, "out/a/f", "")],
        ),
        (false, &[(Symlink, "out/a", "."), (Symlink, "out/up", "a/..")]),
        (false, &[(Link, "out", "kept"), (Regular, "out", "")]),
        (true, &[(Symlink, "out", absolute)]),
        (
            true,
            &[
                (Directory, "out", ""),
                (Symlink, "out/c", "b"),
                (Symlink, "out/b", "a"),
                (Regular, "out/a", ""),
            ],
        ),
    ] {
        _ = fs::remove_dir_all(&to);
        fs::create_dir(&to).unwrap();
        kept.iter().for_each(|file| fs::write(file, "mine").unwrap());
        assert_eq!(fetch(&archive(entries), &to), is_fine, "{entries:?}");
        for later in ["out/kept", "out/up/kept", "out"] {
            fetch(&archive(&[(Regular, later, "theirs")]), &to);
        }
        assert!(kept.iter().all(|file| fs::read(file).unwrap() == b"mine"), "{entries:?}");
    }
}

#[test]
fn an_archive_that_is_cut_short_leaves_the_old_file_and_nothing_else() {
    let to = tempfile::tempdir().unwrap();
    fs::write(to.path().join("out"), "old").unwrap();
    let whole = archive(&[(Regular, "out", &"new".repeat(100))]);
    assert!(!fetch(&whole[..600], to.path()));
    assert_eq!(fs::read(to.path().join("out")).unwrap(), b"old");
    assert_eq!(fs::read_dir(to.path()).unwrap().count(), 1);
}
