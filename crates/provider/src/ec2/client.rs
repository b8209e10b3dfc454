//! Calls to EC2, with credentials that are current and always of the same account.
//!
//! Another account's credentials would list no VMs and report no error. Every VM would then be given up as lost while
//! it went on costing money. So each new set of credentials is checked with STS before it is used.

use aws_credential_types::Credentials;
use fleetfit_core::Name;
use serde_json::Value;
use tokio::sync::Mutex;

use super::credentials::{Cached, Source, expiry};
use super::failure::Failure;
use super::transport::{Query, Service};
use super::{Ec2Settings, MAX_PAGES, reply};
use crate::cloud::parse;
use crate::exam::{Answer, Contact, Finding};
use crate::{ErrorKind, Result};

pub(super) struct Client {
    ec2: Service,
    sts: Service,
    source: Source,
    /// The only account whose credentials are accepted. It is the account in which the pool has VMs, or else the one in
    /// the settings, or else that of the first credentials loaded.
    account: parking_lot::Mutex<Option<Name>>,
    /// The current credentials, or `None` if there are none worth trying. The lock is held during a refresh, so that
    /// concurrent calls share one refresh.
    cache: Mutex<Option<Cached>>,
    /// A warning, if the last credentials that were loaded will expire without being renewed.
    expiry: parking_lot::Mutex<Option<Finding>>,
}

impl Client {
    pub(super) fn new(settings: &Ec2Settings, source: Source) -> Self {
        let region = &settings.region;
        Self {
            ec2: Service::new("ec2", "2016-11-15", region.clone(), settings.ec2_url()),
            sts: Service::new("sts", "2011-06-15", region.clone(), settings.sts_url()),
            source,
            account: settings.account.clone().into(),
            cache: Mutex::default(),
            expiry: Default::default(),
        }
    }

    pub(super) async fn call(&self, query: &Query) -> Result<String, Failure> {
        let used = self.credentials().await?;
        let failure = match self.ec2.send(query, &used).await {
            Err(failure) if failure.blames_credentials() => failure,
            outcome => return outcome,
        };
        // The call had no effect, so retry it with fresh credentials: a rotated key should not fail a launch.
        self.cache.lock().await.take_if(|cached| cached.credentials == used);
        match self.credentials().await {
            Ok(fresh) if fresh != used => self.ec2.send(query, &fresh).await,
            Ok(_) => Err(failure),
            Err(error) => Err(error.into()),
        }
    }

    /// Fetches every page of a query. `read` is given each page, and returns the token of the next page, if any.
    pub(super) async fn pages(
        &self,
        first: &Query,
        mut read: impl FnMut(&str) -> Result<Option<String>>,
    ) -> Result<(), Failure> {
        let mut query = first.clone();
        for _ in 0..MAX_PAGES {
            let Some(token) = read(&self.call(&query).await?)? else { return Ok(()) };
            query = first.clone();
            query.set("NextToken", token);
        }
        Err(ErrorKind::Unknown
            .error(format!("{} did not end within {MAX_PAGES} pages", first.action))
            .into())
    }

    /// Calls an AWS service that speaks JSON, such as the Price List.
    pub(super) async fn ask(
        &self,
        service: &Service,
        action: &str,
        request: &Value,
    ) -> Result<Value, Failure> {
        let reply =
            service.send_json(action, request.to_string(), &self.credentials().await?).await?;
        Ok(parse(action, &reply)?)
    }

    /// Calls another AWS service that uses EC2's query protocol, such as IAM.
    pub(super) async fn query(&self, service: &Service, query: &Query) -> Result<String, Failure> {
        service.send(query, &self.credentials().await?).await
    }

    pub(super) async fn contact(&self) -> Answer<Contact> {
        self.ec2.contact().await
    }

    /// The ARN of the user or role session that the credentials belong to.
    pub(super) async fn caller(&self) -> Result<Name> {
        reply::caller(&self.query(&self.sts, &Query::new("GetCallerIdentity")).await?, "Arn")
    }

    pub(super) fn expiry(&self) -> Option<Finding> {
        self.expiry.lock().clone()
    }

    pub(super) async fn account(&self) -> Result<Name> {
        self.credentials().await?;
        Ok(self.account.lock().clone().unwrap_or_default())
    }

    /// Accepts only this account's credentials from now on, whatever was accepted before.
    pub(super) async fn require_account(&self, account: &Name) {
        let mut cache = self.cache.lock().await;
        if self.account.lock().replace(account.clone()).as_ref() != Some(account) {
            *cache = None;
        }
    }

    async fn credentials(&self) -> Result<Credentials> {
        let mut cache = self.cache.lock().await;
        if let Some(cached) = cache.as_mut() {
            if cached.is_fresh() {
                return Ok(cached.credentials.clone());
            }
            // Postpone first, so that a refresh that hangs until it is dropped fails only this call.
            cached.postpone_refresh();
        }
        match self.refresh(cache.as_ref()).await {
            Ok(credentials) => Ok(cache.insert(Cached::new(credentials)).credentials.clone()),
            Err(error) => {
                let Some(old) = cache.as_ref().filter(|old| old.is_usable()) else {
                    return Err(error);
                };
                tracing::warn!(%error, "keeping the old AWS credentials while they last");
                Ok(old.credentials.clone())
            }
        }
    }

    async fn refresh(&self, old: Option<&Cached>) -> Result<Credentials> {
        let credentials = self.source.load().await?;
        *self.expiry.lock() = expiry(&credentials);
        if old.is_some_and(|old| old.credentials == credentials) {
            return Ok(credentials);
        }
        let account = self.account_of(&credentials).await?;
        let wanted = self.account.lock().get_or_insert_with(|| account.clone()).clone();
        if account != wanted {
            return Err(ErrorKind::Invalid.error(format!(
                "the AWS credentials are of account {account}, but this pool uses account \
                 {wanted}; use credentials of that account, or reload once the pool has no VMs"
            )));
        }
        Ok(credentials)
    }

    /// Asks STS which account the credentials belong to. The call needs no permission, and no policy can deny it.
    async fn account_of(&self, credentials: &Credentials) -> Result<Name> {
        match self.sts.send(&Query::new("GetCallerIdentity"), credentials).await {
            Ok(body) => reply::caller(&body, "Account"),
            Err(Failure { code, error }) if code == "InvalidAction" => {
                Err(error.kind.error(format!("{error}; set sts_endpoint to a URL of STS")))
            }
            Err(failure) => Err(failure.into()),
        }
    }
}
