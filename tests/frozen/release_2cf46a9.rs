//! What the release 2cf46a9 added or changed.

use crate::*;

names! { fleetfit_client::Client }
calls! { fleetfit_client::Client::job_from: fn(&fleetfit_client::Client, full::PlaceRequest) ->
    fleetfit_client::JobRequest }
calls! { fleetfit_client::Client::new: fn(&str) -> Result<fleetfit_client::Client,
    fleetfit_client::Error> }
calls! { fleetfit_client::Client::with: fn(fleetfit_client::Options) ->
    Result<fleetfit_client::Client, fleetfit_client::Error> }
reads! { fleetfit_client::Connection {
    placement: full::placement_service_client::PlacementServiceClient<fleetfit_client::Transport>,
    fleet: full::fleet_service_client::FleetServiceClient<fleetfit_client::Transport>,
    transport: fleetfit_client::Transport } }
reads! { fleetfit_client::Drain { reason: String, deadline: Option<SystemTime> } }
names! { fleetfit_client::Error }
calls! { fleetfit_client::Error::is_overload: fn(&fleetfit_client::Error) -> bool }
calls! { fleetfit_client::Error::kind: fn(&fleetfit_client::Error) -> fleetfit_client::ErrorKind }
calls! { fleetfit_client::Error::reason: fn(&fleetfit_client::Error) -> &str }
names! { fleetfit_client::ErrorKind }
names! { fleetfit_client::Follower }
names! { fleetfit_client::Job }
calls! { fleetfit_client::Job::address: fn(&fleetfit_client::Job) -> String }
calls! { fleetfit_client::Job::devices: fn(&fleetfit_client::Job, &str) -> Vec<u32> }
calls! { fleetfit_client::Job::id: fn(&fleetfit_client::Job) -> &str }
calls! { fleetfit_client::Job::record: fn(&fleetfit_client::Job) -> v1::Job }
calls! { fleetfit_client::Job::vm_id: fn(&fleetfit_client::Job) -> String }
names! { fleetfit_client::JobRequest }
calls! { fleetfit_client::JobRequest::expected_duration: fn(fleetfit_client::JobRequest, Duration)
    -> fleetfit_client::JobRequest }
calls! { fleetfit_client::JobRequest::lease: fn(fleetfit_client::JobRequest, Duration) ->
    fleetfit_client::JobRequest }
calls! { fleetfit_client::JobRequest::priority: fn(fleetfit_client::JobRequest, i32) ->
    fleetfit_client::JobRequest }
calls! { fleetfit_client::JobRequest::queue: fn(fleetfit_client::JobRequest) ->
    fleetfit_client::JobRequest }
calls! { fleetfit_client::JobRequest::timeout: fn(fleetfit_client::JobRequest, Duration) ->
    fleetfit_client::JobRequest }
names! { fleetfit_client::Move }
calls! { fleetfit_client::Move::address: fn(&fleetfit_client::Move) -> &str }
calls! { fleetfit_client::Move::deadline: fn(&fleetfit_client::Move) -> Option<SystemTime> }
calls! { fleetfit_client::Move::reason: fn(&fleetfit_client::Move) -> &str }
reads! { fleetfit_client::Options { endpoints: Vec<String>, token: Option<String>,
    token_file: Option<PathBuf>, ca_file: Option<PathBuf>, cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>, patience: Duration } }
calls! { fleetfit_client::Options::from_env: fn() -> fleetfit_client::Options }
names! { fleetfit_client::full }
names! { fleetfit_client::v1 }
calls! { fleetfit_config::Config::blame: fn(&fleetfit_config::Config, &str, &str) ->
    fleetfit_config::ConfigError }
calls! { fleetfit_config::Config::reloaded: fn(&fleetfit_config::Config, &fleetfit_config::Config)
    -> fleetfit_config::Config }
reads! { fleetfit_config::EngineSettings { max_pending: u32, history: u64, snapshot_every: u64,
    retention: Retention, trust_clock: bool } }
calls! { fleetfit_config::EtcdConfig::advertised: fn(&fleetfit_config::EtcdConfig,
    &fleetfit_config::Config, SocketAddr) -> Result<String, fleetfit_config::ConfigError> }
reads! { fleetfit_config::Flags { file: Option<PathBuf>, text: &'static str,
    listen: Option<SocketAddr>, http_listen: Option<SocketAddr>, data_dir: Option<PathBuf>,
    capacity: Option<Resources>, trust_clock: bool } }
reads! { fleetfit_config::PoolConfig { spec: PoolSpec, provider: fleetfit_config::ProviderConfig,
    tuning: fleetfit_provider::Tuning, ssh: Option<fleetfit_config::SshConfig> } }
calls! { fleetfit_config::PoolConfig::connects_like: fn(&fleetfit_config::PoolConfig,
    &fleetfit_config::PoolConfig) -> bool }
reads! { fleetfit_config::SshConfig { secret_file: PathBuf, user: String, port: u16,
    user_data_file: Option<PathBuf> } }
reads! { fleetfit_config::credentials::Credentials {
    tokens: Vec<fleetfit_config::credentials::Token>,
    tls: Option<fleetfit_config::credentials::Tls>, needs_certificate: bool } }
calls! { fleetfit_config::credentials::Credentials::read: fn(&fleetfit_config::Config) ->
    Result<fleetfit_config::credentials::Credentials, fleetfit_config::ConfigError> }
reads! { fleetfit_config::credentials::EtcdLogin { user: Option<(String, String)>, uses_tls: bool,
    authorities: Option<String>, identity: Option<(String, String)> } }
calls! { fleetfit_config::credentials::EtcdLogin::read: fn(&fleetfit_config::Config,
    &fleetfit_config::EtcdConfig) -> Result<fleetfit_config::credentials::EtcdLogin,
    fleetfit_config::ConfigError> }
reads! { fleetfit_config::credentials::Tls { acceptor: _, peer_authorities: Option<String>,
    identity: Option<(String, String)> } }
reads! { fleetfit_config::credentials::Token { name: String, secret: String,
    role: fleetfit_config::Role } }
names! { fleetfit_config::credentials::read_secret }
calls! { fleetfit_config::fleet_id::note: fn(&Path, &Name) }
names! { fleetfit_config::read_text }
names! { Advice }
calls! { Advice::switches: fn(&Advice) -> &[Switch] }
names! { Cause }
names! { Clearance }
calls! { Clearance::zone: fn(&Clearance) -> Option<&Name> }
reads! { Consolidation { moves_per_100_jobs: f64, timeout: Duration, interval: Duration } }
names! { CostBound }
reads! { Doubt { vm_type: Name, zone: Name, cause: Cause, reason: Name, failures: u32,
    at: Timestamp, until: Timestamp } }
reads! { Explanation { verdict: Verdict, summary: String, passed_over: Vec<(VmId, String)>,
    type_costs: Vec<(Name, f64)>, queues: bool } }
calls! { Fleet::check_pools: fn(&Fleet, &[PoolSpec]) -> Result<(), Refusal> }
calls! { Fleet::close_stranger: fn(&mut Fleet, &str, bool, Timestamp) -> Result<Option<Arc<Stray>>,
    Refusal> }
calls! { Fleet::confirm_move: fn(&mut Fleet, &JobId, VmId, Option<u64>, Timestamp) ->
    Result<Arc<Job>, Refusal> }
calls! { Fleet::decline_move: fn(&mut Fleet, &JobId, VmId, Option<u64>, Timestamp) ->
    Result<Arc<Job>, Refusal> }
calls! { Fleet::doubts_for: fn(&Fleet, &JobSpec) -> Vec<Arc<Doubt>> }
calls! { Fleet::explain_on_terms: fn(&mut Fleet, JobSpec, Terms, Timestamp) -> Result<Explanation,
    Refusal> }
calls! { Fleet::instance_listed: fn(&mut Fleet, &Name, StrayId, Name, Timestamp) }
calls! { Fleet::is_stranded: fn(&Fleet, &Job) -> bool }
calls! { Fleet::leapt_over: fn(&Fleet, Timestamp) -> bool }
calls! { Fleet::lift_hold: fn(&mut Fleet, VmId, Timestamp) -> Result<bool, Refusal> }
calls! { Fleet::lift_holds: fn(&mut Fleet, &Name, Timestamp) -> Result<u64, Refusal> }
calls! { Fleet::list_strays: fn(&Fleet, &Name, u64, usize) -> Result<Vec<Arc<Stray>>, Refusal> }
calls! { Fleet::move_of: fn(&Fleet, &Job) -> Option<Arc<Move>> }
calls! { Fleet::offering_failed: fn(&mut Fleet, VmId, Cause, &str, Timestamp) }
calls! { Fleet::place_on_terms: fn(&mut Fleet, JobSpec, Terms, Timestamp) -> Result<Arc<Job>,
    Refusal> }
calls! { Fleet::release_with_fault: fn(&mut Fleet, &JobId, &str, Timestamp) -> Result<Released,
    Refusal> }
calls! { Fleet::set_account: fn(&mut Fleet, &Name, &Name, Timestamp) -> Result<(), Refusal> }
calls! { Fleet::set_back: fn(&mut Fleet, Timestamp) }
calls! { Fleet::set_spot_prices: fn(&mut Fleet, &Name, &BTreeMap<Name, Price>, Timestamp) }
calls! { Fleet::stray_gone: fn(&mut Fleet, &Name, StrayId, Timestamp) }
calls! { Fleet::strays_of: fn(&Fleet, &str) -> Vec<Arc<Stray>> }
calls! { Fleet::take_advice: fn(&mut Fleet, Advice, Timestamp) }
calls! { Fleet::view_for_shadows: fn(&Fleet, &Name, Timestamp) -> Option<PoolView> }
calls! { Fleet::vm_lost: fn(&mut Fleet, VmId, &str, Timestamp) }
calls! { Fleet::vm_unfit: fn(&mut Fleet, VmId, &str, Option<Timestamp>, Timestamp) }
names! { HeadroomUnit }
builds! { Job { spec: JobSpec, serial: u64, state: JobState, vm: VmId, address: Name,
    opened_vm: bool, devices: Devices, created: Timestamp, ended: Option<Timestamp>,
    failed_starts: u8, reason: Note, forecast: Option<Forecast>, marks: Marks, priority: i32 } }
calls! { Job::is_queued: fn(&Job) -> bool }
calls! { Job::terms: fn(&Job) -> Terms }
reads! { Launching { zones: Vec<Name>, retry: Duration, boot_time: Duration, settings: u64,
    account: Option<Name> } }
names! { Marks }
calls! { Marks::has: fn(Marks, Marks) -> bool }
reads! { Move { job: Arc<Job>, vm: VmId, address: Name, devices: Devices, is_asked: bool,
    deadline: Timestamp, reason: Name, is_budgeted: bool, id: u64 } }
calls! { Move::arrived: fn(&Move) -> Job }
names! { MoveEvent }
names! { PlainPool }
calls! { PlainPool::new: fn(&PoolSpec, Timestamp) -> Option<PlainPool> }
calls! { PlainPool::place: fn(&mut PlainPool, &Resources, Timestamp) -> Option<VmId> }
calls! { PlainPool::release: fn(&mut PlainPool, VmId, &Resources, Timestamp) -> Option<()> }
calls! { PlainPool::usage: fn(&PlainPool, Timestamp) -> Usage }
builds! { PoolSpec { name: Name, provider: Name, policy: fleetfit_core::policy::PolicySpec,
    vm_types: Vec<Arc<VmType>>, type_rule: TypeRule, max_vms: Option<u64>, max_price: Option<Price>,
    idle_timeout: Duration, close_margin: Duration, max_vm_age: Option<Duration>,
    headroom: Option<Headroom>, drain_outdated: bool, launching: Launching, max_queued: u64,
    consolidation: Consolidation, headroom_unit: HeadroomUnit, compare_rules: bool } }
calls! { PoolSpec::has_shadows: fn(&PoolSpec) -> bool }
calls! { PoolSpec::is_priced: fn(&PoolSpec) -> bool }
reads! { PoolStatus { spec: Arc<PoolSpec>, shut_down: bool, jobs: u64, vms: u64, starting_vms: u64,
    draining_vms: u64, usage: Usage, failure: Option<Failure>, short_types: Vec<Name>,
    doubts: Vec<Arc<Doubt>>, strays: Vec<Arc<Stray>>, stranded_jobs: u64, queued_jobs: u64,
    first_queued: Option<Arc<Job>>, moving_jobs: u64, moves: u64, outdated_vms: u64, held_vms: u64,
    account: Option<Name>, following: [Rule; 2], standings: Arc<Standings> } }
names! { PoolView }
calls! { PoolView::jobs: fn(&PoolView) -> usize }
calls! { PoolView::revision: fn(&PoolView) -> u64 }
calls! { Price::nanos: fn(Price) -> u128 }
calls! { Quantity::readable: fn(Quantity) -> String }
names! { Rule }
calls! { Rule::setting: fn(&Rule) -> &'static str }
names! { Shadows }
calls! { Shadows::backlog: fn(&Shadows) -> usize }
calls! { Shadows::follow: fn(&mut Shadows, &Event) }
calls! { Shadows::new: fn(&PoolView) -> Shadows }
calls! { Shadows::next_review: fn(&Shadows) -> Timestamp }
calls! { Shadows::pool: fn(&Shadows) -> &Name }
calls! { Shadows::review: fn(&mut Shadows, &PoolView) -> Option<Advice> }
calls! { Snapshot::jobs: fn(&Snapshot) -> usize }
calls! { Snapshot::with_vms_held: fn(Snapshot) -> Snapshot }
reads! { Standing { rule: Rule, cost: f64, recent_cost: f64 } }
reads! { Standings { rules: Vec<Standing>, seconds: f64 } }
reads! { Stray { id: StrayId, pool: Name, serial: u64, kind: StrayKind, vm_type: Arc<VmType>,
    address: Name, since: Timestamp, reason: Name } }
calls! { Stray::is_kept: fn(&Stray) -> bool }
builds! { StrayId { vm_id: Name, provider_id: Name } }
names! { StrayKind }
reads! { Switch { rule: Rule, reason: Name } }
reads! { Terms { queue: bool, priority: i32, movable: bool } }
calls! { Terms::queued: fn(i32) -> Terms }
names! { TypeChoice }
matches_all! { TypeRule { ExpectedCost, Cheapest, Auto } }
reads! { Usage { open_vms: u64, lower_bound_vms: u64, vms_opened: u64, peak_vms: u64,
    vm_seconds: f64, lower_bound_vm_seconds: f64, spent: f64, price_per_hour: f64,
    lower_bound_spent: f64, utilisation: Vec<(Name, f64)>, mean_utilisation: Vec<(Name, f64)> } }
calls! { Usage::cost_ratio: fn(&Usage) -> Option<f64> }
builds! { Vm { id: VmId, pool: Name, vm_type: Arc<VmType>, class: u8, state: VmState,
    draining: bool, launch: Launch, attempt: Option<Attempt>, address: Name, opened: Timestamp,
    closed: Option<Timestamp>, reason: Name, clearance: Clearance, accepted: Option<Timestamp>,
    ready: Option<Timestamp>, settings: u64, deadline: Option<Timestamp>, faults: u8, held: bool } }
calls! { Vm::is_held: fn(&Vm) -> bool }
calls! { Vm::is_news: fn(&Vm, Option<Timestamp>) -> bool }
calls! { Vm::runs_new_jobs: fn(&Vm) -> bool }
calls! { fleetfit_core::policy::PolicySpec::is_auto: fn(&fleetfit_core::policy::PolicySpec) -> bool
    }
calls! { fleetfit_core::unit_warning: fn(&str, &str) -> Option<String> }
names! { fleetfit_daemon::config }
names! { fleetfit_daemon::read_secret }
names! { fleetfit_load::HeldJobs }
calls! { fleetfit_load::HeldJobs::share: fn(&fleetfit_client::Client, &str, &Resources, usize,
    usize) -> Vec<fleetfit_load::HeldJobs> }
builds! { full::BatchRequest { operations: Vec<full::Operation> } }
builds! { full::ExplainPlaceRequest { place: Option<full::PlaceRequest> } }
builds! { full::ListJobsRequest { page_size: i32, page_token: String, pool: String, vm_id: String,
    labels: BTreeMap<String, String> } }
builds! { full::Operation { request: Option<full::operation::Request> } }
builds! { full::PlaceRequest { job_id: String, resources: BTreeMap<String, String>, pool: String,
    wait_ready: bool, request_id: String, labels: BTreeMap<String, String>,
    expected_duration: Option<prost_types::Duration>, selector: BTreeMap<String, String>,
    group: Option<v1::JobGroup>, lease: Option<prost_types::Duration>, queue: bool, priority: i32,
    movable: bool } }
builds! { full::ReleaseRequest { job_id: String, vm_fault: String, request_id: String } }
builds! { full::WatchRequest { after_revision: Option<i64>, pool: String, labels: BTreeMap<String,
    String> } }
matches_all! { full::operation::Request { Place { 0: full::PlaceRequest }, Release {
    0: full::ReleaseRequest } } }
builds! { full::server::Encoded { 0: Vec<u8> } }
builds! { fleetfit_proto::server::EncodedBatchRequest { operations: Vec<prost::bytes::Bytes> } }
builds! { v1::AnswerMoveRequest { job_id: String, vm_id: String, confirm: bool, move_id: u64 } }
builds! { v1::AnswerMoveResponse { job: Option<v1::Job>, revision: i64 } }
builds! { v1::Doubt { vm_type: String, zone: String, cause: i32, reason: String, failure_count: i64,
    failure_time: Option<prost_types::Timestamp>, retry_time: Option<prost_types::Timestamp> } }
matches_all! { v1::DoubtCause { Unspecified, NoCapacity, Throttled, Refused, Unanswered, Vanished,
    NotReady } }
builds! { v1::Event { revision: i64, event_time: Option<prost_types::Timestamp>, r#type: i32,
    job: Option<v1::Job>, vm: Option<v1::Vm>, reason: String, rule_switch: Option<v1::RuleSwitch> }
    }
matches_all! { v1::EventType { Unspecified, JobPlaced, JobRunning, JobReleased, JobLost, JobFailed,
    VmOpened, VmReady, VmDraining, VmClosed, VmStopped, VmLost, VmLaunchFailed, JobMoveAsked,
    JobMoved, JobMoveCalledOff, RuleSwitched } }
builds! { v1::ExplainPlaceResponse { summary: String, passed_over: Vec<v1::PassedOver>,
    vm_type_costs: BTreeMap<String, f64>, revision: i64, doubts: Vec<v1::Doubt>, queued: bool,
    outcome: Option<v1::explain_place_response::Outcome> } }
builds! { v1::GrantLoginRequest { job_id: String, public_key: String } }
builds! { v1::GrantLoginResponse { certificate: String, expire_time: Option<prost_types::Timestamp>,
    vm_id: String, host: String, port: u32, user: String, host_key: String,
    set_up_time_left: Option<prost_types::Duration> } }
builds! { v1::Job { job_id: String, pool: String, resources: BTreeMap<String, String>, state: i32,
    vm_id: String, vm_address: String, labels: BTreeMap<String, String>,
    create_time: Option<prost_types::Timestamp>, end_time: Option<prost_types::Timestamp>,
    reason: String, expected_duration: Option<prost_types::Duration>, selector: BTreeMap<String,
    String>, group: Option<v1::JobGroup>, lease: Option<prost_types::Duration>,
    devices: BTreeMap<String, v1::DeviceList>, request_id: String, doubts: Vec<v1::Doubt>,
    queue: bool, priority: i32, movable: bool, r#move: Option<v1::JobMove> } }
builds! { v1::JobMove { vm_id: String, vm_address: String, devices: BTreeMap<String,
    v1::DeviceList>, deadline: Option<prost_types::Timestamp>, reason: String, move_id: u64 } }
builds! { v1::LiftHoldRequest { pool: String, vm_id: String } }
builds! { v1::LiftHoldResponse { vm_count: i64 } }
builds! { v1::PoolStatus { name: String, policy: String, job_count: i64, vm_count: i64,
    vm_seconds: f64, lower_bound_vm_seconds: f64, lower_bound_ratio: f64, lower_bound_vm_count: i64,
    starting_vm_count: i64, ready_vm_count: i64, draining_vm_count: i64, stopping_vm_count: i64,
    vms_opened: i64, money_spent: f64, price_per_hour: f64, utilisation: BTreeMap<String, f64>,
    provider: String, shut_down: bool, launch_trouble: Option<v1::Trouble>,
    list_trouble: Option<v1::Trouble>, stop_trouble: Option<v1::Trouble>,
    short_vm_types: Vec<String>, strangers: Vec<v1::Stranger>, stranger_count: i64,
    vm_types: Vec<v1::VmType>, doubts: Vec<v1::Doubt>, launch_pause: String,
    probe_trouble: Option<v1::Trouble>, stray_count: i64, stranded_job_count: i64,
    outdated_vm_count: i64, account: String, listing_count: Option<i64>, held_vm_count: i64,
    queued_job_count: i64, first_queued_job: Option<v1::Job>, ssh: bool, moving_job_count: i64,
    moves_made: i64, lower_bound_money: f64, money_ratio: f64, rule_costs: Vec<v1::RuleCost>,
    compared_seconds: f64 } }
builds! { v1::RuleCost { setting: String, rule: String, followed: bool, cost: f64, recent_cost: f64
    } }
builds! { v1::RuleSwitch { pool: String, setting: String, rule: String } }
matches_all! { v1::StrayKind { Unspecified, Lost, Duplicate, Orphan, Stranger } }
builds! { v1::Vm { vm_id: String, pool: String, vm_type: String, state: i32,
    capacity: BTreeMap<String, String>, used: BTreeMap<String, String>, job_count: i64,
    provider_id: String, address: String, open_time: Option<prost_types::Timestamp>,
    close_time: Option<prost_types::Timestamp>, reason: String, zone: String, launch_attempts: i32,
    price_per_hour: f64, spot: bool, labels: BTreeMap<String, String>,
    deadline: Option<prost_types::Timestamp>, stray: i32, held: bool } }
reads! { fleetfit_provider::Catalog { types: Vec<fleetfit_provider::Listed>, currency: Name,
    notes: Vec<String> } }
reads! { fleetfit_provider::Grant { certificate: String, expires: Timestamp, host_key: String } }
reads! { fleetfit_provider::Listed { name: Name, capacity: Resources, arch: Name, gpu_model: Name,
    price: Option<Price>, spot_price: Option<Price>, is_sold_out: bool } }
reads! { fleetfit_provider::Notice { provider_id: Name, reason: Name, deadline: Option<Timestamp> }
    }
calls! { fleetfit_provider::Notice::new: fn(Name, &str, Option<Timestamp>) ->
    fleetfit_provider::Notice }
names! { fleetfit_provider::Sighting }
builds! { fleetfit_provider::Size { 0: u64 } }
names! { fleetfit_provider::Ssh }
calls! { fleetfit_provider::Ssh::check_user: fn(&str) -> Result<(), String> }
calls! { fleetfit_provider::Ssh::fingerprint: fn(Option<&fleetfit_provider::Ssh>, u64) -> u64 }
calls! { fleetfit_provider::Ssh::grant: fn(&fleetfit_provider::Ssh, &str, VmId, &str, &str,
    Timestamp) -> Result<fleetfit_provider::Grant, String> }
calls! { fleetfit_provider::Ssh::new: fn(&str, &str, u16, Option<&[u8]>) ->
    Result<fleetfit_provider::Ssh, String> }
calls! { fleetfit_provider::Ssh::port: fn(&fleetfit_provider::Ssh) -> u16 }
calls! { fleetfit_provider::Ssh::user: fn(&fleetfit_provider::Ssh) -> &str }
calls! { fleetfit_provider::Ssh::user_data: fn(&fleetfit_provider::Ssh,
    &fleetfit_provider::LaunchRequest) -> String }
reads! { fleetfit_provider::Tuning { poll_interval: Duration, call_timeout: Duration,
    max_concurrent_calls: u32, calls_per_second: f64, burst: u32, start_timeout: Duration,
    visibility_timeout: Duration, lost_after: Duration, capacity_retry: Duration,
    ready_port: Option<u16>, health_port: Option<u16>, starts_at_once: bool,
    spot_price_interval: Duration } }
reads! { fleetfit_provider::TypeSettings { image: Option<String>, template: Option<String>,
    template_version: Option<String>, gpu_type: Option<String> } }
calls! { fleetfit_provider::command::Command::with_ssh: fn(fleetfit_provider::command::Command,
    Option<Arc<fleetfit_provider::Ssh>>) -> fleetfit_provider::command::Command }
calls! { fleetfit_provider::ec2::Ec2::with_ssh: fn(fleetfit_provider::ec2::Ec2,
    Option<Arc<fleetfit_provider::Ssh>>) -> fleetfit_provider::Result<fleetfit_provider::ec2::Ec2> }
reads! { fleetfit_provider::ec2::Ec2Options { root_volume_size: Option<fleetfit_provider::Size>,
    root_volume_type: Option<String>, root_device: Option<String>, imdsv2: Option<bool>,
    imds_hop_limit: Option<u8>, types: BTreeMap<Name, fleetfit_provider::TypeSettings> } }
calls! {
    fleetfit_provider::ec2::Ec2Settings::validate_with: fn(&fleetfit_provider::ec2::Ec2Settings,
    &fleetfit_provider::ec2::Ec2Options) -> Result<(), String> }
names! { fleetfit_provider::gce::Gce }
calls! { fleetfit_provider::gce::Gce::new: fn(fleetfit_provider::gce::GceSettings,
    Option<Arc<fleetfit_provider::Ssh>>) -> fleetfit_provider::Result<fleetfit_provider::gce::Gce> }
reads! { fleetfit_provider::gce::GceSettings { project: Name, zones: Vec<Name>,
    credentials_file: Option<PathBuf>, endpoint: Option<String>, image: Option<String>,
    instance_template: Option<String>, network: Option<String>, subnetwork: Option<String>,
    boot_disk_size: Option<fleetfit_provider::Size>, boot_disk_type: Option<String>,
    service_account: Option<String>, network_tags: Vec<String>, labels: BTreeMap<String, String>,
    user_data: Option<fleetfit_provider::ec2::UserData>, user_data_file: Option<PathBuf>,
    address: fleetfit_provider::ec2::AddressKind, types: BTreeMap<Name,
    fleetfit_provider::TypeSettings> } }
calls! { fleetfit_provider::gce::GceSettings::identity: fn(&fleetfit_provider::gce::GceSettings) ->
    Name }
calls! { fleetfit_provider::gce::GceSettings::tuning: fn(&fleetfit_provider::gce::GceSettings) ->
    fleetfit_provider::Tuning }
calls! { fleetfit_provider::gce::GceSettings::validate: fn(&fleetfit_provider::gce::GceSettings) ->
    Result<(), String> }
names! { fleetfit_provider::hetzner::Hetzner }
calls! { fleetfit_provider::hetzner::Hetzner::new: fn(fleetfit_provider::hetzner::HetznerSettings,
    Option<Arc<fleetfit_provider::Ssh>>) ->
    fleetfit_provider::Result<fleetfit_provider::hetzner::Hetzner> }
reads! { fleetfit_provider::hetzner::HetznerSettings { token_file: Option<PathBuf>,
    token_env: Option<String>, vouch_for: Option<Name>, endpoint: Option<String>,
    image: Option<String>, locations: Vec<Name>, networks: Vec<String>, firewalls: Vec<String>,
    ssh_keys: Vec<String>, labels: BTreeMap<String, String>,
    user_data: Option<fleetfit_provider::ec2::UserData>, user_data_file: Option<PathBuf>,
    address: Option<fleetfit_provider::ec2::AddressKind>, public_ipv4: Option<bool>,
    types: BTreeMap<Name, fleetfit_provider::TypeSettings> } }
calls! {
    fleetfit_provider::hetzner::HetznerSettings::identity: fn(&fleetfit_provider::hetzner::HetznerSettings)
    -> Name }
calls! {
    fleetfit_provider::hetzner::HetznerSettings::tuning: fn(&fleetfit_provider::hetzner::HetznerSettings)
    -> fleetfit_provider::Tuning }
calls! {
    fleetfit_provider::hetzner::HetznerSettings::validate: fn(&fleetfit_provider::hetzner::HetznerSettings)
    -> Result<(), String> }
builds! { fleetfit_provider::mock::Faults { call_delay: Duration, visibility_delay: Duration,
    sold_out: Vec<Name>, refused: Vec<Name>, rationed: Vec<Name>, hung: Vec<Name>,
    never_boot: Vec<Name>, die_at_launch: Vec<Name>, hidden: Vec<Name>, undying: Vec<Name>,
    no_listings: bool, no_terminations: bool, unreachable: bool, reuse_addresses: bool,
    no_capacity: f64, throttled: f64, invalid: f64, lost_request: f64, lost_reply: f64,
    hung_launch: f64, never_ready: f64, ignored_terminate: f64, short_listing: f64,
    empty_listing: f64 } }
calls! { fleetfit_provider::mock::Mock::announce: fn(&fleetfit_provider::mock::Mock,
    fleetfit_provider::Notice) }
calls! { fleetfit_provider::mock::Mock::freeze: fn(&fleetfit_provider::mock::Mock, &str) }
builds! { fleetfit_provider::mock::MockSettings { start_delay: Duration, stop_delay: Duration,
    zones: Vec<Name>, idempotent: bool, finds_by_id: bool, seed: u64,
    faults: fleetfit_provider::mock::Faults } }
reads! { fleetfit_provider::qemu::Overlays { overlay_size: Option<fleetfit_provider::Size>,
    keep_free: Option<fleetfit_provider::Size> } }
calls! { fleetfit_provider::qemu::Qemu::with_overlays: fn(fleetfit_provider::qemu::Qemu,
    fleetfit_provider::qemu::Overlays) -> fleetfit_provider::qemu::Qemu }
calls! { fleetfit_provider::qemu::Qemu::with_ssh: fn(fleetfit_provider::qemu::Qemu,
    Option<Arc<fleetfit_provider::Ssh>>) -> fleetfit_provider::qemu::Qemu }
reads! { fleetfit_run::Command { arguments: _, variables: _, image: Option<String>,
    copy: Vec<PathBuf>, fetch: Vec<PathBuf>, fetch_to: PathBuf, timeout: Option<Duration>,
    is_repeatable: bool } }
calls! { fleetfit_run::Command::check_memory: fn(&str) -> Result<(), fleetfit_run::Error> }
names! { fleetfit_run::End }
names! { fleetfit_run::Error }
calls! { fleetfit_run::Error::kind: fn(&fleetfit_run::Error) -> fleetfit_run::ErrorKind }
names! { fleetfit_run::ErrorKind }
names! { fleetfit_run::Login }
reads! { fleetfit_run::Route { jump: Option<String>, config: Option<PathBuf> } }
names! { fleetfit_run::Run }
reads! { fleetfit_sim::Outcome { usage: Usage, refused: u64, waiting: fleetfit_sim::Waiting,
    moves: u64, switches: Vec<fleetfit_sim::Switched>, timeline: Vec<(f64, f64)> } }
reads! { fleetfit_sim::Scenario { spec: PoolSpec, start_delay: Duration, queue: bool,
    movable: Option<f64>, move_time: Duration } }
reads! { fleetfit_sim::Switched { seconds: f64, reason: Name } }
reads! { fleetfit_sim::Waiting { jobs: u64, total_seconds: f64, max_seconds: f64, queued_jobs: u64 }
    }
reads! { fleetfit_sim::advice::Advice { max_waiting: f64, jobs: [usize; 2], rest_seconds: f64,
    best: fleetfit_sim::advice::Choice, settings: String,
    whole_trace: fleetfit_sim::advice::Figures, choices: Vec<fleetfit_sim::advice::Choice>,
    given: fleetfit_sim::advice::Choice, models: Vec<fleetfit_sim::advice::Choice>, saving: f64,
    tried: usize, notices: fleetfit_trace::Notices } }
calls! { fleetfit_sim::advice::Advice::headline: fn(&fleetfit_sim::advice::Advice) -> String }
calls! { fleetfit_sim::advice::Advice::notes: fn(&fleetfit_sim::advice::Advice) -> Vec<String> }
calls! { fleetfit_sim::advice::Advice::rows: fn(&fleetfit_sim::advice::Advice) -> Vec<[String; 7]> }
calls! { fleetfit_sim::advice::Advice::to_html: fn(&fleetfit_sim::advice::Advice, &str) -> String }
reads! { fleetfit_sim::advice::Choice { description: [String; 4],
    first_half: Option<fleetfit_sim::advice::Figures>, rest: fleetfit_sim::advice::Figures } }
reads! { fleetfit_sim::advice::Figures { cost: f64, monthly_cost: f64, waiting: f64 } }
reads! { fleetfit_sim::report::PolicyResult { policy: Name, vm_seconds: f64, ratio: f64,
    cost: Option<f64>, cost_ratio: Option<f64>, vms_opened: u64, peak_vms: u64,
    utilisation: BTreeMap<Name, f64>, guarantee: Option<f64>, refused_jobs: u64,
    waiting: fleetfit_sim::Waiting, moves: u64, switches: Vec<fleetfit_sim::Switched> } }
reads! { fleetfit_sim::report::Report { jobs: usize, mu: f64, span_seconds: f64,
    demand_vm_seconds: f64, lower_bound_vm_seconds: f64, lower_bound_cost: Option<f64>,
    optimum_vm_seconds: Option<f64>, results: Vec<fleetfit_sim::report::PolicyResult>,
    baseline: Option<fleetfit_sim::report::PolicyResult>,
    models: Vec<fleetfit_sim::report::PolicyResult>, saving: Option<f64>,
    notices: fleetfit_trace::Notices } }
calls! { fleetfit_sim::report::Report::headline: fn(&fleetfit_sim::report::Report) -> String }
names! { fleetfit_sim::trace }
calls! { fleetfit_text::read_secret: fn(Option<&Path>, Option<&str>) -> Result<String, String> }
calls! { fleetfit_text::read_text: fn(&Path) -> Result<String, String> }
calls! { fleetfit_text::secret_file_name: fn(&Path) -> String }
builds! { fleetfit_trace::Dialect { columns: Vec<(String, String)>, units: Vec<(String, String)>,
    format: Option<fleetfit_trace::Format>, decimal: Option<fleetfit_trace::Decimal>,
    encoding: Option<String>, time_unit: Option<fleetfit_trace::TimeUnit>,
    date_format: Option<String>, timezone: Option<String>, unfinished: fleetfit_trace::Unfinished,
    swf_arrival: fleetfit_trace::SwfArrival, header: Vec<String>, sizes: Vec<(Option<String>,
    Resources)>, lists: Vec<String>, max_rows: Option<u64>, max_expansion: Option<u64> } }
builds! { fleetfit_trace::Notices { unfinished: fleetfit_trace::Tally,
    unfinished_action: fleetfit_trace::Unfinished, zero_length: fleetfit_trace::Tally,
    oversized: fleetfit_trace::Tally, no_demand: fleetfit_trace::Tally,
    never_ran: fleetfit_trace::Tally, blank_amounts: fleetfit_trace::Tally,
    skipped_lines: fleetfit_trace::Tally, ignored_columns: Vec<String>,
    missing_resources: Vec<Name>, suspect_units: Vec<fleetfit_trace::SuspectUnit>,
    assumed_utc: bool, suspect_day_numbers: bool, format: String,
    sources: Vec<fleetfit_trace::Source>, not_jobs: fleetfit_trace::Tally,
    repeated: fleetfit_trace::Tally, split: fleetfit_trace::Tally, sized: fleetfit_trace::Tally,
    unused_sizes: Vec<String>, labels_without_size: Vec<Name> } }
reads! { fleetfit_trace::Source { field: Name, column: String, unit: String, remark: String } }
calls! { fleetfit_trace::Trace::split_at: fn(fleetfit_trace::Trace, usize) ->
    (fleetfit_trace::Trace, fleetfit_trace::Trace) }
reads! { fleetfit_trace::TraceJob { arrival: Timestamp, departure: Timestamp, demand: u32,
    movable: bool } }
