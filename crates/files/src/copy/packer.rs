//! Walks the files to copy. Links are handled last, because how a link is treated depends on what else is sent.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::exclude::Excludes;
use super::private::Private;
use super::{Checkpoint, Originals, Packed, Selection, Sent, Upload, cannot_copy, entry, no_room};
use crate::Error;
use crate::paths::{first_few, is_under, link_target};

pub(super) struct Packer<'a> {
    archive: tar::Builder<BufWriter<File>>,
    excludes: Excludes,
    private: Private,
    checkpoint: &'a Checkpoint,
    /// The fetched paths for which the checkpoint is sent in place of the originals.
    replaced: BTreeSet<PathBuf>,
    /// The real working directory.
    home: PathBuf,
    sent: BTreeMap<PathBuf, Sent>,
    links: VecDeque<Item>,
    left_out: Vec<String>,
    dangling: Vec<String>,
}

#[derive(Clone)]
struct Item {
    /// The item's path in the job's directory.
    name: PathBuf,
    /// The item's path on this machine. Only its last component can be a link.
    source: PathBuf,
    /// The path that the user named and that led to this item: its path in the job's directory, and its real path.
    root: Rc<(PathBuf, PathBuf)>,
    /// The links that were followed to get here.
    followed: Rc<[PathBuf]>,
}

impl<'a> Packer<'a> {
    pub(super) fn new(selection: &Selection, checkpoint: &'a Checkpoint) -> Result<Self, Error> {
        let archive = tar::Builder::new(BufWriter::new(tempfile::tempfile().map_err(no_room)?));
        let replaced = checkpoint.wanted.iter().filter(|it| checkpoint.names.contains(*it));
        let replaced = replaced.cloned().collect();
        let (sent, links, left_out, dangling) = Default::default();
        let (excludes, private) = (Excludes::new(&selection.exclude)?, Private::of(selection)?);
        let home = std::env::current_dir().unwrap_or("/nonexistent".into());
        Ok(Self {
            archive,
            excludes,
            private,
            checkpoint,
            replaced,
            home,
            sent,
            links,
            left_out,
            dangling,
        })
    }

    /// Builds the archive. A path that the user names directly is sent even if it is excluded or private.
    pub(super) fn pack(mut self, roots: Vec<(PathBuf, PathBuf)>) -> Result<Upload, Error> {
        let has_roots = !roots.is_empty();
        self.add_checkpoint(&roots.iter().map(|(name, _)| name.clone()).collect())?;
        for (name, source) in roots {
            let root = Rc::new((name.clone(), source.clone()));
            self.add(Item { name, source, root, followed: Rc::default() })?;
        }
        // Index all links by name first, because a link may lead to another that has not been added yet.
        let names =
            BTreeMap::from_iter(self.links.iter().map(|it| (it.name.clone(), it.source.clone())));
        while let Some(link) = self.links.pop_front() {
            self.add_link(link, &names)?;
        }
        let archive =
            self.archive.into_inner().and_then(|it| Ok(it.into_inner()?)).map_err(no_room)?;
        if !has_roots {
            archive.set_len(0).map_err(no_room)?;
        }
        let notes = [
            ("not copied, as it is the fleet's own or holds a secret of it: ", self.left_out),
            ("", self.dangling),
        ];
        let notes = notes.into_iter().filter(|(_, items)| !items.is_empty());
        Ok(Upload {
            size: archive.metadata().map_err(no_room)?.len(),
            archive,
            originals: Originals::Packed(Packed(self.sent).into()),
            notes: notes.map(|(lead, items)| lead.to_owned() + &first_few(&items)).collect(),
        })
    }

    fn add_checkpoint(&mut self, copied: &BTreeSet<PathBuf>) -> Result<(), Error> {
        let Checkpoint { folder, names, .. } = self.checkpoint;
        for name in names.iter().filter(|name| is_under(name, copied)) {
            let path = folder.join(name);
            let leads_to = fs::read_link(&path).ok().and_then(|text| link_target(name, &text));
            // A link that was not fetched is the user's own, so send what it points to.
            let is_fetched_link = leads_to.is_some_and(|target| names.contains(&target));
            let real = fs::canonicalize(&path).ok().filter(|_| !is_fetched_link);
            self.append(name, &real.unwrap_or(path))?;
        }
        Ok(())
    }

    fn add(&mut self, item: Item) -> Result<(), Error> {
        if is_under(&item.name, &self.replaced) {
            return Ok(());
        }
        let fail = |cause| cannot_copy(&item.source, cause);
        let facts = fs::symlink_metadata(&item.source).map_err(fail)?;
        if facts.is_symlink() {
            self.links.push_back(item);
            return Ok(());
        } else if !(facts.is_dir() || facts.is_file())
            || !self.append(&item.name, &item.source)?
            || !facts.is_dir()
        {
            // A socket or a device means nothing on another machine.
            return Ok(());
        }
        let entries = fs::read_dir(&item.source).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in entries.map_err(fail)? {
            let (name, source) = (item.name.join(entry.file_name()), entry.path());
            let facts = entry.metadata().map_err(|cause| cannot_copy(&source, cause))?;
            if self.excludes.matches(&name, &item.root.0, facts.is_dir()) {
                continue;
            } else if self.private.holds(&source, &facts) {
                self.left_out.push(name.display().to_string());
            } else {
                self.add(Item { name, source, ..item.clone() })?;
            }
        }
        Ok(())
    }

    /// Appends an entry to the archive. Returns false if the same file is there already.
    fn append(&mut self, name: &Path, source: &Path) -> Result<bool, Error> {
        match self.sent.get(name).map(|earlier| &earlier.source) {
            Some(earlier) if fs::canonicalize(earlier).ok() == fs::canonicalize(source).ok() => {
                return Ok(false);
            }
            Some(earlier) => {
                let clash = format!("{} would be {name:?} too", earlier.display());
                return Err(cannot_copy(source, clash));
            }
            None => {}
        }
        let sent =
            entry::append(&mut self.archive, name, source).map_err(|cause| match cause.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => no_room(cause),
                _ => cannot_copy(source, cause),
            })?;
        self.sent.insert(name.into(), sent);
        Ok(true)
    }

    /// Adds a link. If its target is also sent, it stays a link. Otherwise it would dangle on the VM, so
    /// it is followed if it leads into the working directory or the copied folder. Any other link is sent
    /// as it is, with a note to the user.
    fn add_link(&mut self, link: Item, links: &BTreeMap<PathBuf, PathBuf>) -> Result<(), Error> {
        let text = fs::read_link(&link.source).map_err(|cause| cannot_copy(&link.source, cause))?;
        let target = fs::canonicalize(&link.source).ok();
        let sent_as = link_target(&link.name, &text).and_then(|name| {
            let mut known = name.ancestors().filter_map(|folder| {
                let source = self.sent.get(folder).map(|it| &it.source).filter(|_| folder == name);
                Some(source.or(links.get(folder))?.join(name.strip_prefix(folder).ok()?))
            });
            fs::canonicalize(PathBuf::from_iter(known.next()?.components())).ok()
        });
        let is_whole = target.is_some() && sent_as == target;
        // If the user named a path under this link, the link must be a folder in the archive.
        let under = self.sent.range::<PathBuf, _>(&link.name..).next();
        let is_taken = under.is_some_and(|(name, _)| name.starts_with(&link.name));
        if is_whole && !is_taken {
            return self.append(&link.name, &link.source).map(drop);
        }
        match target.filter(|target| self.may_follow(&link, target)) {
            Some(source) => {
                let followed = link.followed.iter().chain([&link.source]).cloned().collect();
                self.add(Item { source, followed, ..link })
            }
            None if is_taken => Ok(()),
            None => {
                let (name, text) = (link.name.display(), text.display());
                self.dangling.push(format!("{name} links to {text}, which is not copied"));
                self.append(&link.name, &link.source).map(drop)
            }
        }
    }

    fn may_follow(&self, link: &Item, target: &Path) -> bool {
        let places = [(&link.root.0, &link.root.1), (&PathBuf::new(), &self.home)];
        let Some((name, place)) = places.into_iter().find(|(_, place)| target.starts_with(place))
        else {
            return false;
        };
        let is_kept_back = |path: &Path| {
            let name = name.join(path.strip_prefix(place).unwrap_or(path));
            fs::metadata(path).is_ok_and(|facts| {
                self.private.holds(path, &facts)
                    || self.excludes.matches(&name, &link.root.0, facts.is_dir())
            })
        };
        let is_loop = link.followed.iter().chain([&link.source]).any(|it| it.starts_with(target));
        !is_loop && !target.ancestors().take_while(|path| path != place).any(is_kept_back)
    }
}
