//! Which of the daemon's files must stay on its machine, and which settings would expose them.

use std::path::PathBuf;

use crate::{Config, PoolConfig, ProviderConfig, TaskStore};

impl Config {
    /// The absolute paths of the files that hold the daemon's secrets, and of the folders that hold its data.
    pub fn private_paths(&self) -> Vec<PathBuf> {
        let tokens = self.auth.tokens.values().map(|token| token.file.as_ref());
        let etcd = self.etcd.iter().flat_map(|etcd| {
            [etcd.password_file.as_ref(), etcd.identity.as_ref().map(|(_, key)| key)]
        });
        let pools = self.pools.iter().flat_map(|pool| {
            let own = match &pool.provider {
                ProviderConfig::Hetzner(settings) => settings.token_file.as_ref(),
                ProviderConfig::Gce(settings) => settings.credentials_file.as_ref(),
                ProviderConfig::Local(settings) => settings.dir.as_ref(),
                _ => None,
            };
            let password = pool.registry.as_ref().and_then(|it| it.password_file.as_ref());
            [own, password, pool.ssh.as_ref().map(|ssh| &ssh.secret_file)]
        });
        let own = [Some(&self.data_dir), self.tls.as_ref().map(|tls| &tls.key_file)];
        let buckets = self
            .tes
            .iter()
            .flat_map(|tes| tes.teams.values().flat_map(|it| &it.1).chain(&tes.buckets));
        let store = self.tasks.store.iter().chain(buckets).map(|store| match store {
            TaskStore::Folder(folder) => Some(folder),
            TaskStore::S3(bucket) | TaskStore::Google(bucket) => bucket.credentials_file.as_ref(),
        });
        let own = own.into_iter().chain(store).chain([self.tasks.secret_file.as_ref()]);
        let secrets = self.servers.iter().flat_map(|server| server.secrets.values());
        let own = own.chain(secrets.map(|secret| secret.file.as_ref()));
        let paths = own.chain(tokens).chain(etcd).chain(pools).flatten();
        paths.filter_map(|path| std::path::absolute(path).ok()).collect()
    }

    /// The absolute paths of the files that are not secret, but decide what the daemon runs and whom it trusts.
    pub fn trusted_paths(&self) -> Vec<PathBuf> {
        let tls =
            self.tls.iter().flat_map(|tls| [Some(&tls.cert_file), tls.client_ca_file.as_ref()]);
        let ssh = self.pools.iter().flat_map(|pool| &pool.ssh);
        let ssh = ssh.flat_map(|ssh| [ssh.user_data_file.as_ref(), ssh.config_file.as_ref()]);
        let paths = [self.origin.file.as_ref()].into_iter().chain(tls).chain(ssh).flatten();
        paths.filter_map(|path| std::path::absolute(path).ok()).collect()
    }

    /// Warnings about settings that work, but carry a risk that their author may not have meant to take.
    pub fn warnings(&self) -> Vec<String> {
        let has_secrets = |pool: &&PoolConfig| match pool.provider {
            ProviderConfig::Mock(_) | ProviderConfig::Local(_) => false,
            ProviderConfig::Qemu(_) => pool.ssh.is_some(),
            _ => true,
        };
        let (local, exposed) = (
            self.pools.iter().find(|pool| pool.provider.is_local()),
            self.pools.iter().find(has_secrets),
        );
        let mut warnings = Vec::from_iter(local.zip(exposed).map(|(local, exposed)| {
            format!(
                "commands in the local pool \"{}\" run as the daemon's user, and could read the credentials and \
                 secrets of the pool \"{}\"; give the local pool a daemon and a user of its own",
                local.spec.name, exposed.spec.name
            )
        }));
        let mut locals =
            self.pools.iter().filter(|pool| pool.provider.is_local()).map(|pool| &pool.spec.name);
        let shared = locals
            .find_map(|pool| Some((pool, self.teams.iter().find(|(_, it)| it.may_use(pool))?.0)));
        warnings.extend(shared.map(|(pool, team)| {
            format!(
                "the team \"{team}\" may use the local pool \"{pool}\", whose commands run as the daemon's user, and could \
                 read every other token; unless it is trusted with those, leave that pool out of teams.{team}.pools"
            )
        }));
        warnings.extend(self.pools.iter().filter_map(PoolConfig::lifetime_warning));
        for (server, pool) in
            self.servers.iter().flat_map(|it| self.pools.iter().map(move |pool| (it, &pool.spec)))
        {
            let outlasts = |longest| server.max_session.is_none_or(|own| own > longest);
            if server.pools.contains(&pool.name) && pool.longest_run().is_some_and(outlasts) {
                warnings.push(format!(
                    "a session of \"{}\" can outlast its VM in the pool \"{}\"; give it a max_session that max_vm_lifetime has room for",
                    server.name, pool.name
                ));
            }
        }
        warnings
    }
}
