//! The settings that `init` writes.

use std::path::{Path, PathBuf};

use super::{Cloud, Place, list, quoted};
use crate::exit::Failure;

const HEADING: &str = "# Settings for `fleetfit serve --config`. Paths start from the daemon's working directory.\n\n";
const RULES: &str = "# The pool follows whichever rules have been cheapest for its own jobs.\ntype_rule = \"auto\"\npolicy = \"auto\"\n";
const UBUNTU_ON_GCE: &str = "projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64";
const AMAZON_LINUX: &str =
    "resolve:ssm:/aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-x86_64";

/// Amazon Linux 2023 has no package of podman.
const UBUNTU_ON_EC2: &str = "resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id";
const CONTAINERS: &str = include_str!("containers.sh");

#[derive(clap::Args)]
pub(crate) struct Starter {
    /// The provider of the VMs: a cloud, or qemu for VMs on this machine. With local, jobs run directly on this machine
    pub(crate) cloud: Cloud,
    /// The image that VMs boot, which must be x86 and have cloud-init. For qemu, the path of a disk image [default:
    /// Amazon Linux on ec2, Ubuntu on gce and hetzner, disk.img for qemu]
    #[arg(long)]
    image: Option<String>,
    /// For ec2: a security group that lets you reach the VMs' port 22; repeatable
    #[arg(long, value_name = "ID")]
    security_group: Vec<String>,
    /// For ec2: a subnet with a route to the internet; repeatable [default: the subnets of the default VPC]
    #[arg(long, value_name = "ID")]
    subnet: Vec<String>,
    /// For hetzner: the name of an SSH key in your project, which may log in as root; repeatable
    #[arg(long, value_name = "NAME")]
    ssh_key: Vec<String>,
    /// Have each VM install podman at boot, so that `run` and `submit` can use --image. On ec2 this makes Ubuntu the
    /// default image
    #[arg(long)]
    containers: bool,
    #[command(flatten)]
    place: Place,
}

impl Starter {
    /// Returns the text of the settings file. `secret` is the path of the ssh secret or, for `local`, of the token.
    pub(crate) async fn text(&self, secret: &Path) -> Result<String, Failure> {
        for (flag, values, cloud) in [
            ("--security-group", &self.security_group, Cloud::Ec2),
            ("--subnet", &self.subnet, Cloud::Ec2),
            ("--ssh-key", &self.ssh_key, Cloud::Hetzner),
        ] {
            if !values.is_empty() && self.cloud != cloud {
                return Err(Failure::invalid(format!("{flag} means nothing to this cloud")));
            }
        }
        if self.containers && self.cloud == Cloud::Local {
            return Err(Failure::invalid(
                "--containers installs podman on VMs; for local, install it on this machine yourself",
            ));
        }
        let user_data = self.boot_script(secret).map(|(path, _)| {
            format!("user_data_file = {}   # installs podman\n", quoted(&path.to_string_lossy()))
        });
        let provider = self.place.table(self.cloud)? + &self.machine()?;
        let (limits, types) = match self.cloud {
            Cloud::Local => return Ok(local(&provider, secret)),
            Cloud::Qemu => (
                "max_vms = 1            # each takes 4.5 GiB of this machine's memory\nidle_timeout = \"10m\"   # a boot is slow without KVM\n".into(),
                "[[pools.default.vm_types]]\nname = \"small\"\ncapacity = { cpu = 2, memory = \"4608Mi\" }\nreserved = { memory = \"512Mi\" }\n".into(),
            ),
            _ => super::first_types::limits_and_types(self.cloud, &self.place).await?,
        };
        Ok(format!(
            "{HEADING}[pools.default]\n{RULES}{limits}\n{provider}\n\
             # Lets `fleetfit run` log in. Keep the secret: the VMs' keys come from it.\n\
             [pools.default.ssh]\nsecret_file = {}\n{}\n{types}",
            quoted(&secret.to_string_lossy()),
            user_data.unwrap_or_default()
        ))
    }

    /// With `--containers`, returns the path and the text of the boot script that installs podman. The script goes in
    /// the same folder as `secret`.
    pub(crate) fn boot_script(&self, secret: &Path) -> Option<(PathBuf, &'static str)> {
        self.containers.then(|| (secret.with_file_name("containers.sh"), CONTAINERS))
    }

    /// Describes any step that the user must still take in the cloud.
    pub(crate) fn caveat(&self) -> Option<&'static str> {
        match self.cloud {
            Cloud::Ec2 if self.security_group.is_empty() => Some(
                "`fleetfit run` must reach port 22, which the default security group does not allow. Set security_groups to one that does; `fleetfit doctor` says how.",
            ),
            Cloud::Hetzner if self.ssh_key.is_empty() => {
                Some("Hetzner mails you a root password for each server, unless you set ssh_keys.")
            }
            _ => None,
        }
    }

    fn machine(&self) -> Result<String, Failure> {
        let image = |usual| format!("image = {}\n", quoted(self.image.as_deref().unwrap_or(usual)));
        let public = "address = \"public\"   # \"private\" if callers are in the same network\n";
        Ok(match self.cloud {
            Cloud::Ec2 => {
                let groups = list(&self.security_group);
                let (usual, root) = if self.containers {
                    (UBUNTU_ON_EC2, "/dev/sda1")
                } else {
                    (AMAZON_LINUX, "/dev/xvda")
                };
                let device = match &self.image {
                    None => format!(
                        "root_device = \"{root}\"\nroot_volume_size = \"30Gi\"\nroot_volume_type = \"gp3\"\n"
                    ),
                    Some(_) => String::new(),
                };
                let subnets = if self.subnet.is_empty() {
                    String::new()
                } else {
                    format!("subnets = {}\n", list(&self.subnet))
                };
                format!(
                    "{}{device}imdsv2 = true\n{public}{subnets}security_groups = {groups}   # for `fleetfit run`, one must let you reach port 22\n",
                    image(usual)
                )
            }
            Cloud::Gce => {
                // Google refuses a disk that is smaller than its image.
                let size = match self.image {
                    None => "boot_disk_size = \"30Gi\"",
                    Some(_) => {
                        "# The disk is as large as the image, unless you set boot_disk_size."
                    }
                };
                format!(
                    "{}{size}\nboot_disk_type = \"pd-balanced\"\n{public}",
                    image(UBUNTU_ON_GCE)
                )
            }
            Cloud::Hetzner => format!(
                "{}ssh_keys = {}   # with none, Hetzner mails a root password for each server\n",
                image("ubuntu-24.04"),
                list(&self.ssh_key)
            ),
            Cloud::Qemu => self.guest()?,
            Cloud::Local if self.image.is_some() => {
                return Err(Failure::invalid("--image means nothing to the provider local"));
            }
            Cloud::Local => String::new(),
        })
    }

    /// Returns the provider keys for a QEMU guest. The guest that `build-ssh-guest.sh` builds needs the kernel that
    /// lies beside its disk, whereas a stock image boots by itself.
    fn guest(&self) -> Result<String, Failure> {
        let usual =
            ["disk.img", "guest/disk.img"].into_iter().find(|path| Path::new(path).exists());
        let image = PathBuf::from(self.image.as_deref().or(usual).ok_or_else(|| {
            Failure::invalid(
                "there is no disk to boot; give --image a cloud image, such as debian-13-generic-amd64.qcow2 from \
                 https://cloud.debian.org/images/cloud/trixie/latest/, or run deploy/qemu/build-ssh-guest.sh first",
            )
        })?);
        let key = |key: &str, path: &Path| format!("{key} = {}\n", quoted(&path.to_string_lossy()));
        let [kernel, initramfs] = ["vmlinuz", "initrd.img"].map(|name| image.with_file_name(name));
        let direct =
            (image.ends_with("disk.img") && kernel.exists() && initramfs.exists()).then(|| {
                format!(
                    "{}{}append = \"root=/dev/vda rw quiet\"\n",
                    key("kernel", &kernel),
                    key("initramfs", &initramfs)
                )
            });
        let network = if self.containers { "outbound" } else { "isolated" };
        Ok(format!(
            "{}{}guest_port = 22\nstart_timeout = \"10m\"\nnetwork = \"{network}\"   # unlike \"isolated\", \"outbound\" lets jobs reach the network, and this machine's loopback\n",
            key("image", &image),
            direct.unwrap_or_default()
        ))
    }
}

fn local(provider: &str, token: &Path) -> String {
    format!(
        "{HEADING}# Whoever has this token can run commands as the daemon's user.\n\
         [auth.tokens.owner]\nrole = \"admin\"\nfile = {}\n\n\
         # With no vm_types, a VM has all of this machine's CPUs and memory. Jobs that do not fit wait.\n\
         [pools.default]\n{RULES}max_vms = 1\n\n{provider}",
        quoted(&token.to_string_lossy())
    )
}
