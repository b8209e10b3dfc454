use std::path::{Path, PathBuf};

use clap::ValueEnum;
use fleetfit_core::{Name, Price, Quantity, Quoted, Resources, ResourcesError};
use fleetfit_daemon::config::PoolConfig;
use fleetfit_provider::{Catalog, Listed};
use serde_json::json;
use tonic::Code;
use wildmatch::WildMatch;

use crate::cloud::{Cloud, Place, catalog, type_table};
use crate::exit::Failure;
use crate::output::{Output, amount, json_line, notice, say, table};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(override_usage = "fleetfit types [OPTIONS] [ec2|gce|hetzner] [PATTERN]...")]
#[command(after_help = "\
Examples:
  fleetfit types hetzner
  fleetfit types ec2 'm7*.large' --region eu-west-1
  fleetfit types --min cpu=4,memory=16Gi --max cpu=8 --toml")]
pub(crate) struct Args {
    /// First the cloud, unless the settings file names it. Then any patterns for the type's name, such as 'm7*.large'.
    /// A pattern with no * or ? matches the start of a name
    #[arg(value_name = "PATTERN")]
    words: Vec<String>,
    /// List the types of the cloud that this settings file uses [default: fleetfit.toml, if no cloud is named]
    #[arg(long, value_name = "FILE", env = "FLEETFIT_CONFIG")]
    config: Option<PathBuf>,
    /// Which pool of the settings to list types for [default: the only pool, or the one named "default"]
    #[arg(long)]
    pool: Option<String>,
    /// Only types with at least these resources, such as cpu=4,memory=16Gi or gpu=1
    #[arg(long, value_name = "SIZE")]
    min: Option<Resources>,
    /// Only types with at most these resources, such as cpu=8,gpu=0
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = limit)]
    max: Vec<(Name, Quantity)>,
    /// Only types with this architecture
    #[arg(long, value_parser = ["x86", "arm"])]
    arch: Option<String>,
    /// Print the types as TOML tables, ready to add to a pool's settings
    #[arg(long, conflicts_with = "json")]
    toml: bool,
    /// With --toml, also print a spot variant of each type that has a spot price
    #[arg(long, requires = "toml")]
    spot: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    place: Place,
}

impl Args {
    pub(crate) async fn run(mut self) -> anyhow::Result<()> {
        let pool = self.pool()?;
        let bounds = self.min.iter().flat_map(Resources::iter).map(|(name, _)| name);
        let mut bounded = bounds.chain(self.max.iter().map(|(name, _)| name));
        if let Some(name) = bounded.find(|name| !["cpu", "memory", "gpu"].contains(&name.as_str()))
        {
            return Err(Failure::invalid(format!(
                "--min and --max take cpu, memory and gpu, and not {name}"
            ))
            .into());
        }
        let pattern = |word: &String| {
            WildMatch::new_case_insensitive(&if word.contains(['*', '?']) {
                word.clone()
            } else {
                format!("{word}*")
            })
        };
        let patterns: Vec<_> = self.words.iter().map(pattern).collect();
        let wanted = |it: &Listed| {
            (patterns.is_empty() || patterns.iter().any(|pattern| pattern.matches(&it.name)))
                && self.min.as_ref().is_none_or(|min| it.capacity.covers(min))
                && self.max.iter().all(|(name, most)| it.capacity.get(name) <= *most)
                && self.arch.as_ref().is_none_or(|arch| it.arch == arch)
        };
        let Catalog { mut types, currency, notes, .. } = catalog(&pool, &wanted).await?;
        types.sort_by_key(|it| {
            (it.price.is_none(), it.price, it.capacity.get(&"cpu".into()), it.name.clone())
        });
        if self.output.json {
            let types: Vec<_> = types.iter().map(as_json).collect();
            return Ok(say(json_line(
                &json!({"provider": pool.spec.provider, "currency": currency, "types": types, "notes": notes}),
            ))?);
        } else if types.is_empty() {
            let message = format!("{} has no such VM type", pool.spec.provider);
            return Err(Failure::new(Code::NotFound, message).into());
        } else if self.toml {
            let markets = |it| {
                [
                    Some((it, false)),
                    Some((it, true))
                        .filter(|(it, _): &(&Listed, _)| self.spot && it.spot_price.is_some()),
                ]
            };
            let tables = types
                .iter()
                .flat_map(markets)
                .flatten()
                .filter(|(it, spot)| {
                    let name = format!("{}{}", it.name, if *spot { "-spot" } else { "" });
                    let why = if pool.spec.vm_types.iter().any(|own| own.name == name) {
                        "the pool has it"
                    } else if !spot && it.price.is_none() && pool.spec.max_price.is_some() {
                        "it has no price for max_price_per_hour to limit"
                    } else {
                        return true;
                    };
                    notice(format!("{name} is left out, since {why}"));
                    false
                })
                .map(|(it, spot)| type_table(&pool.spec.name, it, spot));
            say(format!("\n{}", tables.collect::<Vec<_>>().join("\n").trim_end()))?;
        } else {
            let has_spot = types.iter().any(|it| it.spot_price.is_some());
            let hourly = format!("{currency} AN HOUR");
            let header = ["NAME", "CPU", "MEMORY", "GPU", "ARCH", hourly.trim(), "SPOT", ""];
            say(table(header, types.iter().map(|it| row(it, has_spot))))?;
        }
        notes.into_iter().for_each(notice);
        Ok(())
    }

    /// Returns the pool whose provider to ask. If the first word names a cloud, that word is removed, so that only
    /// patterns remain.
    fn pool(&mut self) -> Result<PoolConfig, Failure> {
        if let Some(cloud) = self.words.first().and_then(|word| Cloud::from_str(word, true).ok()) {
            self.words.remove(0);
            let mut pool = self.place.pool(cloud)?;
            pool.spec.name = self.pool.as_deref().map_or(pool.spec.name, Into::into);
            return Ok(pool);
        }
        let usual = Some(Path::new("fleetfit.toml")).filter(|file| file.exists());
        let file = self.config.as_deref().or(usual).filter(|_| self.place == Place::default());
        let file = file.ok_or_else(|| {
            Failure::invalid("name a cloud, as in `fleetfit types hetzner`, or give only --config")
        })?;
        let mut pools = Settings::of_file(file.into()).load()?.pools;
        let (name, is_only) =
            (self.pool.as_deref().unwrap_or("default"), pools.len() == 1 && self.pool.is_none());
        let at = pools.iter().position(|pool| is_only || pool.spec.name == name);
        Ok(pools.remove(at.ok_or_else(|| {
            Failure::invalid(format!("there is no pool {}; name one with --pool", Quoted(name)))
        })?))
    }
}

/// Parses one `NAME=AMOUNT` of `--max`. `Resources` alone will not do: it drops an amount of zero, and `gpu=0` is a
/// real limit here.
fn limit(pair: &str) -> Result<(Name, Quantity), ResourcesError> {
    let name = pair.split('=').next().unwrap_or_default().trim().into();
    let most = pair.parse::<Resources>()?.get(&name);
    Ok((name, most))
}

fn row(listed: &Listed, has_spot: bool) -> [String; 8] {
    let [cpu, memory, gpus] =
        ["cpu", "memory", "gpu"].map(|name| amount(&listed.capacity.get(&name.into()).to_string()));
    let price = |price: Option<Price>| {
        price.map_or("no price".into(), |price| format!("{:.4}", price.as_f64()))
    };
    let gpu = if listed.gpu_model.is_empty() {
        String::new()
    } else {
        format!("{gpus} {}", listed.gpu_model)
    };
    let spot = if has_spot { price(listed.spot_price) } else { String::new() };
    [
        listed.name.to_string(),
        cpu,
        memory,
        gpu,
        listed.arch.to_string(),
        price(listed.price),
        spot,
        if listed.is_sold_out { "sold out" } else { "" }.into(),
    ]
}

fn as_json(listed: &Listed) -> serde_json::Value {
    let capacity: serde_json::Map<_, _> = listed
        .capacity
        .iter()
        .map(|(name, it)| (name.to_string(), it.to_string().into()))
        .collect();
    json!({
        "name": listed.name,
        "capacity": capacity,
        "arch": listed.arch,
        "gpu_model": listed.gpu_model,
        "sold_out": listed.is_sold_out,
        "price_per_hour": listed.price.map(Price::as_f64),
        "spot_price_per_hour": listed.spot_price.map(Price::as_f64),
    })
}
