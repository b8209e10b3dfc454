//! The folders and buckets that the settings allow. All access to them goes through [`Storage`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use fleetfit_config::{Config, ConfigError, TaskStore};
use fleetfit_core::Name;
use object_store::signer::Method;

use crate::error::Result;
use crate::roots::{self, Roots, real};
use crate::url::Scheme;
use crate::{Client, Error, NewFile, Object, Url, connect};

/// The most files and directories that one task can have as inputs, and likewise as outputs.
pub const MOST_FILES: usize = 100_000;

pub(crate) fn too_many() -> Error {
    Error::lasting(format!("it has more than {MOST_FILES} files; pack them into an archive"))
}

/// The folders and buckets that each team's tasks may use. The default allows nothing.
#[derive(Clone, Default)]
pub struct Storages {
    /// The key is the team's name, which is empty for tasks that have no team.
    by_team: BTreeMap<Name, Storage>,
    nothing: Storage,
}

/// The folders and buckets that one team's tasks may use. The default allows nothing.
#[derive(Clone)]
pub struct Storage {
    roots: Arc<Roots>,
    buckets: Arc<[(Url, Arc<dyn Client>)]>,
}

/// A file or a directory, as it was when it was listed.
#[non_exhaustive]
pub struct Entry {
    /// The entry's path within the listed directory. Empty for the listed file or directory itself.
    pub relative: String,
    pub size: u64,
    pub is_executable: bool,
    /// A value that changes whenever the contents do. For an object it is the ETag.
    pub version: String,
    pub(crate) origin: Origin,
}

pub(crate) enum Origin {
    Directory,
    File(PathBuf),
    Object(Object),
}

/// Where a file is to be written.
#[non_exhaustive]
pub enum Target {
    File(NewFile),
    Object(Object),
}

impl Default for Storage {
    fn default() -> Self {
        Self { roots: Roots(Vec::new()).into(), buckets: [].into() }
    }
}

impl Storages {
    /// Opens the storage that the settings allow, without contacting any bucket. Refuses settings that would let a task
    /// reach the daemon's own files.
    pub fn open(config: &Config) -> Result<Self, ConfigError> {
        let (settings, mut all) = (config.tes.clone().unwrap_or_default(), Self::default());
        all.by_team.insert(
            Name::default(),
            Storage::open("tes", &settings.local_roots, &settings.buckets, config)?,
        );
        for (team, (roots, buckets)) in settings.teams {
            let storage = Storage::open(&format!("teams.{team}.tes"), &roots, &buckets, config)?;
            all.by_team.insert(team, storage);
        }
        Ok(all)
    }

    pub fn of(&self, team: &Name) -> &Storage {
        self.by_team.get(team).unwrap_or(&self.nothing)
    }
}

impl Storage {
    /// Opens one team's roots and buckets. `table` names the table of the settings that lists them, for errors.
    fn open(
        table: &str,
        roots: &[PathBuf],
        buckets: &[TaskStore],
        config: &Config,
    ) -> Result<Self, ConfigError> {
        let roots = roots.iter().map(|root| {
            check_root(root, config).map_err(|it| {
                config.blame(&format!("{table}.local_roots"), &format!("has {root:?}, which {it}"))
            })
        });
        let buckets =
            buckets.iter().filter_map(|it| Some((it, url_of(it)?))).map(|(bucket, url)| {
                let blame = |problem: String| {
                    config
                        .blame(&format!("{table}.buckets"), &format!("has {url}, which {problem}"))
                };
                match config.tasks.store.as_ref().and_then(url_of) {
                    Some(own) if own.is_within(&url) || url.is_within(&own) => Err(blame(format!(
                        "overlaps tasks.store, {own}; give each a prefix of its own"
                    ))),
                    _ => Ok((url.clone(), connect(bucket).map_err(blame)?)),
                }
            });
        Ok(Self {
            roots: Roots(roots.collect::<Result<_, _>>()?).into(),
            buckets: buckets.collect::<Result<_, _>>()?,
        })
    }

    /// The URL of each allowed folder and bucket prefix.
    pub fn prefixes(&self) -> Vec<String> {
        let root = |path: &PathBuf| Url::new(Scheme::File, &path.to_string_lossy()[1..]);
        let buckets = self.buckets.iter().map(|(url, _)| url.clone());
        self.roots.0.iter().map(root).chain(buckets).map(|url| url.to_string()).collect()
    }

    /// Refuses a URL that is not allowed. For a local URL this blocks, since it follows links.
    pub fn check(&self, url: &Url) -> Result<()> {
        if url.is_local() { self.roots.resolve(url).map(drop) } else { self.object(url).map(drop) }
    }

    /// Lists the file at a URL, or else the directory there and all that it holds.
    pub async fn list(&self, url: &Url) -> Result<Vec<Entry>> {
        match url.is_local() {
            true => self.in_roots(url, |roots, url| roots.list(url)).await,
            false => self.object(url)?.list(url.has_slash).await,
        }
    }

    /// Creates a directory and its parents. In a bucket this does nothing, since a bucket has no directories.
    pub async fn create_directory(&self, url: &Url) -> Result<()> {
        match url.is_local() {
            true => {
                self.in_roots(url, |roots, url| {
                    roots::open_folder(&roots.resolve(url)?, true).map(drop)
                })
                .await
            }
            false => Ok(()),
        }
    }

    /// Begins to write a file. `writer` is a short plain name that no other writer has.
    pub async fn create(
        &self,
        url: &Url,
        writer: String,
        size: u64,
        is_executable: bool,
    ) -> Result<Target> {
        if !url.is_local() {
            return self.object(url).map(Target::Object);
        }
        let create = move |roots: &Roots, url: &Url| {
            // A link at the file's own name is replaced, and not written through.
            let (folder, name) = url.path.rsplit_once('/').unwrap_or(("", &url.path));
            let path = roots.resolve(&Url::new(url.scheme, folder))?.join(name);
            NewFile::create(&path, &writer, size, is_executable)
        };
        self.in_roots(url, create).await.map(Target::File)
    }

    async fn in_roots<T: Send + 'static>(
        &self,
        url: &Url,
        work: impl FnOnce(&Roots, &Url) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (roots, url) = (self.roots.clone(), url.clone());
        aside(move || work(&roots, &url)).await
    }

    fn object(&self, url: &Url) -> Result<Object> {
        let allowed = self.buckets.iter().find(|(prefix, _)| url.is_within(prefix));
        let (_, client) = allowed.ok_or_else(|| {
            Error::lasting("it is not under a prefix of the tes.buckets that the caller may use")
        })?;
        let key = object_store::path::Path::parse(url.path.split_once('/').unwrap_or_default().1);
        Ok(Object { client: client.clone(), key: key.map_err(Error::lasting)? })
    }
}

impl Entry {
    pub(crate) fn directory(relative: String) -> Self {
        Self {
            relative,
            size: 0,
            is_executable: true,
            version: String::new(),
            origin: Origin::Directory,
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.origin, Origin::Directory)
    }

    /// Fails if the file has changed since it was listed.
    pub async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        match &self.origin {
            Origin::Directory => Ok(Bytes::new()),
            Origin::Object(object) => object.read(&self.version, range).await,
            Origin::File(path) => {
                let (path, version) = (path.clone(), self.version.clone());
                aside(move || roots::read(&path, &version, range)).await
            }
        }
    }

    /// A URL from which anyone may GET this object, and no other. `None` for a file, and if the daemon's credentials cannot sign.
    pub async fn sign(&self) -> Option<String> {
        let Origin::Object(object) = &self.origin else { return None };
        object.sign(Method::GET, &[]).await
    }
}

/// Runs blocking work on another thread.
pub(crate) async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::passing)?
}

fn url_of(store: &TaskStore) -> Option<Url> {
    match store {
        TaskStore::S3(bucket) => Url::new(Scheme::S3, &bucket.name).join(&bucket.prefix).ok(),
        TaskStore::Google(bucket) => {
            Url::new(Scheme::Google, &bucket.name).join(&bucket.prefix).ok()
        }
        _ => None,
    }
}

/// Checks that a root is a folder that holds none of the daemon's own files, and returns its real path.
fn check_root(root: &PathBuf, config: &Config) -> Result<PathBuf, String> {
    let root = std::fs::canonicalize(root)
        .map_err(|cause| format!("cannot be used: {cause}; make the folder first"))?;
    if !root.is_dir() {
        return Err("is not a folder".into());
    }
    for own in config.private_paths().into_iter().chain(config.trusted_paths()) {
        // A task could replace a link on the way to a file, as well as the file itself.
        let holds = own
            .ancestors()
            .any(|step| step.parent().is_some_and(|folder| real(folder).starts_with(&root)));
        if holds || real(&own).starts_with(&root) || root.starts_with(real(&own)) {
            return Err(format!(
                "overlaps the daemon's own {own:?}; give tasks a folder that holds nothing of the daemon's"
            ));
        }
    }
    Ok(root)
}
