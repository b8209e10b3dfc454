//! What `init` and `types` share: flags that say where in a cloud to look, and settings as text.

mod first_types;
pub(crate) mod starter;

use std::path::PathBuf;

use fleetfit_core::Quantity;
use fleetfit_daemon::config::{Config, Flags, PoolConfig};
use fleetfit_provider::{Catalog, Listed, Wanted};
use tonic::Code;

use crate::exit::Failure;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Cloud {
    Ec2,
    Gce,
    Hetzner,
    Qemu,
    Local,
}

impl Cloud {
    /// Whether this provider's VMs run on the daemon's own machine.
    fn is_here(self) -> bool {
        matches!(self, Self::Qemu | Self::Local)
    }
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "The cloud")]
pub(crate) struct Place {
    /// For ec2: the AWS region [default: $AWS_REGION, or us-east-1]
    #[arg(long)]
    region: Option<String>,
    /// For gce: the id of the Google Cloud project [default: $GOOGLE_CLOUD_PROJECT]
    #[arg(long, value_name = "ID")]
    project: Option<String>,
    /// For gce and hetzner: a zone or location for the VMs; repeatable [default for gce: us-central1-a, -b and -c; for
    /// hetzner: fsn1, nbg1 and hel1]
    #[arg(long, visible_alias = "location", value_name = "NAME", value_delimiter = ',')]
    zone: Vec<String>,
    /// For hetzner: a file that holds the API token [default: the token is read from $HCLOUD_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Reach the cloud's API at this URL, and not at its usual one [default: $AWS_ENDPOINT_URL or $HCLOUD_ENDPOINT, if
    /// set]
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,
}

impl Place {
    /// Returns the start of the provider's TOML table: its kind, and the keys that say where the VMs are.
    pub(crate) fn table(&self, cloud: Cloud) -> Result<String, Failure> {
        let given = [
            ("--region", self.region.is_some(), cloud == Cloud::Ec2),
            ("--project", self.project.is_some(), cloud == Cloud::Gce),
            ("--zone", !self.zone.is_empty(), matches!(cloud, Cloud::Gce | Cloud::Hetzner)),
            ("--token-file", self.token_file.is_some(), cloud == Cloud::Hetzner),
            ("--endpoint", self.endpoint.is_some(), !cloud.is_here()),
        ];
        if let Some((flag, ..)) = given.iter().find(|(_, is_given, applies)| *is_given && !applies)
        {
            return Err(Failure::invalid(format!("{flag} means nothing to this cloud")));
        }
        let or_from = |flag: &Option<String>, variables: &[&str]| {
            flag.clone().or_else(|| {
                variables
                    .iter()
                    .find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()))
            })
        };
        let zones =
            |usual: [&str; 3]| if self.zone.is_empty() { list(&usual) } else { list(&self.zone) };
        let (keys, endpoint) = match cloud {
            Cloud::Ec2 => {
                let region = or_from(&self.region, &["AWS_REGION", "AWS_DEFAULT_REGION"]);
                let region = quoted(region.as_deref().unwrap_or("us-east-1"));
                let variables = &["AWS_ENDPOINT_URL_EC2", "AWS_ENDPOINT_URL"][..];
                (format!("kind = \"ec2\"\nregion = {region}"), variables)
            }
            Cloud::Gce => {
                let project =
                    or_from(&self.project, &["GOOGLE_CLOUD_PROJECT", "CLOUDSDK_CORE_PROJECT"]);
                let project = project.ok_or_else(|| {
                    Failure::invalid(
                        "give the project's id as --project; `gcloud projects list` shows it",
                    )
                })?;
                let zones = zones(["us-central1-a", "us-central1-b", "us-central1-c"]);
                (
                    format!("kind = \"gce\"\nproject = {}\nzones = {zones}", quoted(&project)),
                    &[][..],
                )
            }
            Cloud::Hetzner => {
                let token = match &self.token_file {
                    Some(file) => format!("token_file = {}", quoted(&file.to_string_lossy())),
                    None => "token_env = \"HCLOUD_TOKEN\"".into(),
                };
                let locations = zones(["fsn1", "nbg1", "hel1"]);
                let table = format!("kind = \"hetzner\"\n{token}\nlocations = {locations}");
                (table, &["HCLOUD_ENDPOINT"][..])
            }
            Cloud::Local => ("kind = \"local\"".into(), &[][..]),
            Cloud::Qemu => ("kind = \"qemu\"".into(), &[][..]),
        };
        let endpoint =
            or_from(&self.endpoint, endpoint).map(|url| format!("endpoint = {}\n", quoted(&url)));
        Ok(format!("[pools.default.provider]\n{keys}\n{}", endpoint.unwrap_or_default()))
    }

    /// Returns a placeholder pool, with just enough settings to ask the cloud for its VM types.
    pub(crate) fn pool(&self, cloud: Cloud) -> Result<PoolConfig, Failure> {
        if cloud.is_here() {
            return Err(Failure::invalid(
                "this provider has no list of VM types: a VM has whatever size its type gives",
            ));
        }
        let rest = "image = 'ami-0'\n[[pools.default.vm_types]]\nname = 'any'\ncapacity.cpu = 1";
        let mut flags = Flags::default();
        flags.text = (self.table(cloud)? + rest).leak();
        let variables = Config::environment()
            .filter(|(name, _)| name.starts_with("FLEETFIT_POOLS__DEFAULT__PROVIDER__"));
        Ok(Config::load_with(&flags, variables).map_err(Failure::invalid)?.pools.remove(0))
    }
}

pub(crate) async fn catalog(pool: &PoolConfig, wanted: Wanted<'_>) -> Result<Catalog, Failure> {
    let ask = async {
        pool.connect_to_look().await?.catalog(wanted).await.map_err(|error| error.message)
    };
    let limit = 3 * pool.tuning.call_timeout;
    let answer = tokio::time::timeout(limit, ask)
        .await
        .unwrap_or(Err(format!("the cloud did not answer within {limit:?}")));
    answer.map_err(|problem| Failure::new(Code::Unknown, problem))
}

/// Returns a `vm_types` table for a listed type, as TOML. With `spot`, the table describes the type's spot variant.
pub(crate) fn type_table(pool: &str, listed: &Listed, spot: bool) -> String {
    let amount = |(name, amount): (&fleetfit_core::Name, Quantity)| match name.as_str() {
        "memory" => format!("memory = \"{amount}\""),
        _ => format!("{name} = {}", amount.millis() / 1000),
    };
    let is_bare = pool.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let mut lines =
        vec![format!("[[pools.{}.vm_types]]", if is_bare { pool.into() } else { quoted(pool) })];
    lines.push(match spot {
        true => format!(
            "name = {}\ninstance_type = {}\nspot = true",
            quoted(&format!("{}-spot", listed.name)),
            quoted(&listed.name)
        ),
        false => format!("name = {}", quoted(&listed.name)),
    });
    lines.push(format!(
        "capacity = {{ {} }}",
        listed.capacity.iter().map(amount).collect::<Vec<_>>().join(", ")
    ));
    // A guest sees less than its type's memory, and its own system takes some of the rest.
    let mib = (listed.capacity.get(&"memory".into()).millis() / 1000) >> 20;
    lines.push(format!("reserved = {{ memory = \"{}Mi\" }}", (256 + mib / 16).min(mib / 2)));
    lines.push(match if spot { listed.spot_price } else { listed.price } {
        Some(price) => format!("price_per_hour = {price}"),
        None => {
            "# The cloud gave no price. Without price_per_hour, this type counts as free.".into()
        }
    });
    lines.extend((!listed.gpu_model.is_empty()).then(|| "devices = [\"gpu\"]".into()));
    lines.extend(
        (!listed.arch.is_empty())
            .then(|| format!("labels = {{ arch = {} }}", quoted(&listed.arch))),
    );
    lines.join("\n") + "\n"
}

/// Quotes text as a TOML string. TOML accepts JSON's escapes.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}

fn list(items: &[impl AsRef<str>]) -> String {
    format!("[{}]", items.iter().map(|item| quoted(item.as_ref())).collect::<Vec<_>>().join(", "))
}
