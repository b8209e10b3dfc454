//! What the release cac5a28 made public. A type that the next release changed is only named here, and
//! is whole in that release's file.

use crate::*;

builds! { Attempt { number: u32, epoch: Epoch, zone: Name, at: Timestamp } }
builds! { Billing { minimum: Duration, increment: Duration } }
calls! { Billing::paid: fn(Billing, Duration) -> Duration }
matches_all! { Change { Job { 0: JobEvent, 1: Arc<Job> }, Vm { 0: VmEvent, 1: VmView }, Launch {
    0: Arc<Vm> }, Pool { 0: Name, 1: PoolChange }, Founded { 0: Name } } }
calls! { Change::is_public: fn(&Change) -> bool }
calls! { Change::pool: fn(&Change) -> Option<&Name> }
calls! { Change::vm: fn(&Change) -> Option<&Arc<Vm>> }
names! { Devices }
builds! { Epoch { 0: u32 } }
builds! { Event { revision: u64, time: Timestamp, change: Change } }
names! { Explanation }
builds! { Failure { reason: Name, at: Timestamp, count: u64 } }
names! { Fleet }
calls! { Fleet::apply: fn(&mut Fleet, &Event) -> Result<(), Inconsistent> }
calls! { Fleet::begin: fn(&mut Fleet, &str, Epoch, Timestamp) }
calls! { Fleet::begin_launch: fn(&mut Fleet, VmId, Name, Timestamp) }
calls! { Fleet::close_vm: fn(&mut Fleet, VmId, bool, Timestamp) -> Result<VmView, Refusal> }
calls! { Fleet::configure: fn(&mut Fleet, &[PoolSpec], Timestamp) -> Result<(), Refusal> }
calls! { Fleet::drain_vm: fn(&mut Fleet, VmId, Timestamp) -> Result<VmView, Refusal> }
calls! { Fleet::epoch: fn(&Fleet) -> Epoch }
calls! { Fleet::explain: fn(&mut Fleet, JobSpec, Timestamp) -> Result<Explanation, Refusal> }
calls! { Fleet::extend_leases: fn(&mut Fleet, Duration) }
calls! { Fleet::id: fn(&Fleet) -> &Name }
calls! { Fleet::job: fn(&Fleet, &JobId) -> Result<Arc<Job>, Refusal> }
calls! { Fleet::launch_accepted: fn(&mut Fleet, VmId, Name, Timestamp) }
calls! { Fleet::launch_failed: fn(&mut Fleet, VmId, Launch, &str, Timestamp) }
calls! { Fleet::list_jobs: fn(&Fleet, &Name, Option<VmId>, u64, usize) -> Result<Vec<Arc<Job>>,
    Refusal> }
calls! { Fleet::list_vms: fn(&Fleet, &Name, u64, usize) -> Result<Vec<VmView>, Refusal> }
calls! { Fleet::new: fn(Retention) -> Fleet }
calls! { Fleet::next_deadline: fn(&Fleet, Timestamp) -> Option<Timestamp> }
calls! { Fleet::out_of_capacity: fn(&mut Fleet, VmId, Duration, Timestamp) }
calls! { Fleet::ownership: fn(&Fleet, VmId) -> Ownership }
calls! { Fleet::place: fn(&mut Fleet, JobSpec, Timestamp) -> Result<Arc<Job>, Refusal> }
calls! { Fleet::pool: fn(&Fleet, &Name, Timestamp) -> Result<PoolStatus, Refusal> }
calls! { Fleet::pools: fn(&Fleet, Timestamp) -> Vec<PoolStatus> }
calls! { Fleet::release: fn(&mut Fleet, &JobId, Timestamp) -> Result<Released, Refusal> }
calls! { Fleet::renew: fn(&mut Fleet, &JobId, Timestamp) -> Result<Timestamp, Refusal> }
calls! { Fleet::restart_leases: fn(&mut Fleet, Timestamp) }
calls! { Fleet::restore: fn(&mut Fleet, Item) -> Result<(), Inconsistent> }
calls! { Fleet::resume: fn(&mut Fleet, &Name, Timestamp) -> Result<(), Refusal> }
calls! { Fleet::revision: fn(&Fleet) -> u64 }
calls! { Fleet::shut_down: fn(&mut Fleet, &Name, bool, Timestamp) -> Result<(), Refusal> }
calls! { Fleet::snapshot: fn(&Fleet) -> Snapshot }
calls! { Fleet::start_failed: fn(&mut Fleet, VmId, &str, Timestamp) }
calls! { Fleet::tick: fn(&mut Fleet, Timestamp) }
calls! { Fleet::time: fn(&Fleet) -> Timestamp }
calls! { Fleet::verify: fn(&Fleet) -> Result<(), Inconsistent> }
calls! { Fleet::vm: fn(&Fleet, VmId) -> Result<VmView, Refusal> }
calls! { Fleet::vm_gone: fn(&mut Fleet, VmId, &str, Timestamp) }
calls! { Fleet::vm_ready: fn(&mut Fleet, VmId, Name, Timestamp) }
calls! { Fleet::vm_records: fn(&Fleet, &Name) -> Vec<Arc<Vm>> }
builds! { Forecast { end: Timestamp, doubt: f32, is_long: bool } }
builds! { Group { name: Name, max_per_vm: u32 } }
builds! { Headroom { jobs: u32, resources: Resources, idle_after: Option<Duration> } }
names! { Inconsistent }
builds! { InvalidPool { key: String, problem: String } }
names! { Item }
names! { Job }
matches_all! { JobEvent { Placed, Running, Released, Lost, Failed } }
names! { JobId }
calls! { JobId::as_str: fn(&JobId) -> &str }
calls! { JobId::new: fn(&str) -> Result<JobId, Refusal> }
builds! { JobSpec { id: JobId, pool: Name, resources: Resources, request_id: Note, labels: Labels,
    expected_duration: Option<Duration>, rules: Option<Arc<Rules>> } }
calls! { JobSpec::group: fn(&JobSpec) -> Option<&Group> }
calls! { JobSpec::lease: fn(&JobSpec) -> Option<Duration> }
calls! { JobSpec::new: fn(JobId, Resources) -> JobSpec }
calls! { JobSpec::selector: fn(&JobSpec) -> Option<&Labels> }
matches_all! { JobState { Waiting, Running, Released, Lost, Failed } }
calls! { JobState::is_live: fn(JobState) -> bool }
names! { Labels }
calls! { Labels::is_empty: fn(&Labels) -> bool }
calls! { Labels::matches: fn(&Labels, &Labels) -> bool }
matches_all! { Launch { Pending, Unknown, Accepted { 0: Name } } }
names! { Note }
calls! { Note::as_str: fn(&Note) -> &str }
matches_all! { Ownership { Live { 0: Arc<Vm> }, Ended, Stranger } }
names! { PoolChange }
names! { PoolSpec }
calls! { PoolSpec::validate: fn(&PoolSpec) -> Result<(), InvalidPool> }
names! { PoolStatus }
calls! { PoolStatus::ready_vms: fn(&PoolStatus) -> u64 }
calls! { PoolStatus::stopping_vms: fn(&PoolStatus) -> u64 }
names! { Price }
calls! { Price::as_f64: fn(Price) -> f64 }
calls! { Price::per_hour: fn(f64) -> Option<Price> }
names! { Quantity }
calls! { Quantity::from_millis: fn(u64) -> Quantity }
calls! { Quantity::is_whole: fn(Quantity) -> bool }
calls! { Quantity::millis: fn(Quantity) -> u64 }
matches_all! { QuantityError { Syntax, Suffix, Negative, TooLarge, TooLong } }
builds! { Quoted { 0: &str } }
names! { Reason }
builds! { Refusal { reason: Reason, message: String } }
builds! { Released { job: Arc<Job>, closed_vm: bool } }
names! { Resources }
calls! { Resources::covers: fn(&Resources, &Resources) -> bool }
calls! { Resources::get: fn(&Resources, &Name) -> Quantity }
calls! { Resources::is_empty: fn(&Resources) -> bool }
calls! { Resources::len: fn(&Resources) -> usize }
calls! { Resources::saturating_sub: fn(&Resources, &Resources) -> Resources }
matches_all! { ResourcesError { Pair { 0: String }, Name { 0: String }, Repeated { 0: Name },
    Quantity { name: Name, value: String, cause: QuantityError }, TooMany } }
builds! { Retention { jobs: usize, vms: usize } }
builds! { Rules { selector: Labels, group: Option<Group>, lease: Option<Duration> } }
names! { Snapshot }
calls! { Snapshot::fleet_id: fn(&Snapshot) -> &Name }
calls! { Snapshot::revision: fn(&Snapshot) -> u64 }
names! { Timestamp }
calls! { Timestamp::before: fn(Timestamp, Duration) -> Timestamp }
calls! { Timestamp::from_micros: fn(i64) -> Timestamp }
calls! { Timestamp::from_secs: fn(i64) -> Timestamp }
calls! { Timestamp::micros: fn(Timestamp) -> i64 }
calls! { Timestamp::micros_since: fn(Timestamp, Timestamp) -> u64 }
names! { TypeRule }
names! { Usage }
calls! { Usage::ratio: fn(&Usage) -> Option<f64> }
matches_all! { Verdict { Existing { 0: VmView }, Open { 0: Arc<VmType> }, Placed { 0: Arc<Job> },
    Refused { 0: Refusal } } }
names! { Vm }
calls! { Vm::billed_from: fn(&Vm) -> Option<Timestamp> }
calls! { Vm::provider_id: fn(&Vm) -> Option<&Name> }
calls! { Vm::takes_jobs: fn(&Vm) -> bool }
matches_all! { VmEvent { Opened, LaunchFailed, Ready, Draining, Closed, Stopped, Lost } }
builds! { VmId { number: u64, epoch: Epoch } }
matches_all! { VmState { Starting, Ready, Stopping, Stopped, Lost } }
calls! { VmState::has_ended: fn(VmState) -> bool }
calls! { VmState::is_open: fn(VmState) -> bool }
builds! { VmType { name: Name, capacity: Resources, reserved: Resources, price: Price,
    billing: Billing, labels: Labels, devices: Vec<Name>, spot: bool, instance_type: Option<Name> }
    }
calls! { VmType::new: fn(&str, Resources) -> VmType }
calls! { VmType::suits: fn(&VmType, &JobSpec) -> bool }
calls! { VmType::usable: fn(&VmType) -> Resources }
builds! { VmView { vm: Arc<Vm>, used: Resources, jobs: u64 } }
names! { fleetfit_core::index::FitIndex }
calls! { fleetfit_core::limits::is_name: fn(&str) -> bool }
builds! { fleetfit_core::policy::PolicySpec { name: Name, beta: Option<Quantity>,
    mu: Option<Quantity>, class_label: Name } }
calls! { fleetfit_core::policy::PolicySpec::named: fn(&str) -> fleetfit_core::policy::PolicySpec }
calls! { fleetfit_core::seconds: fn(u128) -> f64 }
names! { fleetfit_daemon::Clock }
calls! { fleetfit_daemon::Clock::now: fn(&fleetfit_daemon::Clock) -> Timestamp }
calls! { fleetfit_daemon::Clock::starting_at: fn(Timestamp) -> fleetfit_daemon::Clock }
calls! { fleetfit_daemon::Clock::system: fn() -> fleetfit_daemon::Clock }
names! { fleetfit_daemon::Engine }
names! { fleetfit_daemon::EngineSettings }
names! { fleetfit_daemon::Handle }
calls! { fleetfit_daemon::Handle::stop: fn(&fleetfit_daemon::Handle) }
names! { fleetfit_daemon::Metrics }
names! { fleetfit_daemon::Node }
calls! { fleetfit_daemon::Node::engine: fn(&fleetfit_daemon::Node) -> &fleetfit_daemon::Engine }
matches_all! { fleetfit_daemon::NodeError { Store { 0: fleetfit_store::Error }, Refused { 0: Refusal
    } } }
builds! { fleetfit_daemon::PoolRuntime { spec: PoolSpec, provider: Arc<dyn
    fleetfit_provider::Provider>, tuning: fleetfit_provider::Tuning } }
names! { fleetfit_daemon::ServeError }
names! { fleetfit_daemon::Server }
reads! { fleetfit_daemon::Turn { fleet: &mut Fleet, now: Timestamp } }
matches_all! { fleetfit_daemon::Unavailable { Overloaded, Stopped } }
reads! { fleetfit_daemon::config::AuthConfig { allow_unauthenticated: bool, tokens: BTreeMap<String,
    fleetfit_daemon::config::TokenConfig> } }
reads! { fleetfit_daemon::config::Config { listen: SocketAddr, http_listen: Option<SocketAddr>,
    data_dir: PathBuf, etcd: Option<fleetfit_daemon::config::EtcdConfig>,
    log_format: fleetfit_daemon::config::LogFormat, engine: fleetfit_daemon::EngineSettings,
    limits: fleetfit_daemon::config::NetworkLimits, tls: Option<fleetfit_daemon::config::TlsConfig>,
    auth: fleetfit_daemon::config::AuthConfig, pools: Vec<fleetfit_daemon::config::PoolConfig> } }
calls! { fleetfit_daemon::config::Config::check_access: fn(&fleetfit_daemon::config::Config) ->
    Result<(), fleetfit_daemon::config::ConfigError> }
calls! { fleetfit_daemon::config::Config::load: fn(&fleetfit_daemon::config::Flags) ->
    Result<fleetfit_daemon::config::Config, fleetfit_daemon::config::ConfigError> }
calls! { fleetfit_daemon::config::Config::store_name: fn(&fleetfit_daemon::config::Config) -> String
    }
names! { fleetfit_daemon::config::ConfigError }
reads! { fleetfit_daemon::config::EtcdConfig { endpoints: Vec<String>, prefix: String,
    lease: Duration, advertise: Option<String>, ca_file: Option<PathBuf>, identity: Option<(PathBuf,
    PathBuf)>, user: Option<String>, password_file: Option<PathBuf>, password_env: Option<String> }
    }
names! { fleetfit_daemon::config::Flags }
names! { fleetfit_daemon::config::LogFormat }
reads! { fleetfit_daemon::config::NetworkLimits { max_connections: u32, max_streams: u32,
    max_watchers: u32, idle_timeout: Duration } }
names! { fleetfit_daemon::config::PoolConfig }
names! { fleetfit_daemon::config::ProviderConfig }
calls! {
    fleetfit_daemon::config::ProviderConfig::is_mock: fn(&fleetfit_daemon::config::ProviderConfig)
    -> bool }
calls! {
    fleetfit_daemon::config::ProviderConfig::start_delay: fn(&fleetfit_daemon::config::ProviderConfig)
    -> Option<Duration> }
matches_all! { fleetfit_daemon::config::Role { Read, Place, Admin } }
reads! { fleetfit_daemon::config::TlsConfig { cert_file: PathBuf, key_file: PathBuf,
    client_ca_file: Option<PathBuf>, client_role: Option<fleetfit_daemon::config::Role>,
    peer_ca_file: Option<PathBuf> } }
reads! { fleetfit_daemon::config::TokenConfig { role: fleetfit_daemon::config::Role,
    file: Option<PathBuf>, env: Option<String> } }
names! { fleetfit_daemon::offline::OfflineError }
reads! { fleetfit_load::Jobs<tonic::transport::Channel> { batch: usize } }
reads! { fleetfit_load::Measured { seconds: f64, operations: u64, operations_per_second: f64,
    p50_ms: f64, p99_ms: f64, p999_ms: f64, max_ms: f64, refused_calls: u64, refused_p50_ms: f64 } }
matches_all! { fleetfit_load::Pace { ClosedLoop, CallsPerSecond { 0: f64 } } }
matches_all! { fleetfit_load::Reply { Done { 0: u64 }, Refused } }
builds! { fleetfit_proto::server::EncodedBatchResponse { results: Vec<prost::bytes::Bytes> } }
builds! { fleetfit_proto::server::EncodedWatchResponse { events: Vec<prost::bytes::Bytes>,
    revision: i64 } }
builds! { v1::BackupRequest {} }
builds! { v1::BackupResponse { data: Vec<u8>, revision: i64 } }
builds! { v1::BatchRequest { operations: Vec<v1::Operation> } }
builds! { v1::BatchResponse { results: Vec<v1::OperationResult> } }
builds! { v1::CloseVmRequest { vm_id: String, force: bool } }
builds! { v1::CloseVmResponse { vm: Option<v1::Vm> } }
builds! { v1::DeviceList { indices: Vec<u32> } }
builds! { v1::DrainVmRequest { vm_id: String } }
builds! { v1::DrainVmResponse { vm: Option<v1::Vm> } }
names! { v1::Event }
names! { v1::EventType }
builds! { v1::ExplainPlaceRequest { place: Option<v1::PlaceRequest> } }
names! { v1::ExplainPlaceResponse }
builds! { v1::GetFleetRequest {} }
builds! { v1::GetFleetResponse { fleet_id: String, revision: i64, pools: Vec<v1::PoolStatus>,
    oldest_revision: i64 } }
builds! { v1::GetJobRequest { job_id: String } }
builds! { v1::GetJobResponse { job: Option<v1::Job> } }
builds! { v1::GetVmRequest { vm_id: String } }
builds! { v1::GetVmResponse { vm: Option<v1::Vm> } }
names! { v1::Job }
builds! { v1::JobGroup { name: String, max_per_vm: u32 } }
matches_all! { v1::JobState { Unspecified, Waiting, Running, Released, Lost, Failed } }
builds! { v1::ListJobsRequest { page_size: i32, page_token: String, pool: String, vm_id: String } }
builds! { v1::ListJobsResponse { jobs: Vec<v1::Job>, next_page_token: String, revision: i64 } }
builds! { v1::ListVmsRequest { page_size: i32, page_token: String, pool: String } }
builds! { v1::ListVmsResponse { vms: Vec<v1::Vm>, next_page_token: String, revision: i64 } }
builds! { v1::Operation { request: Option<v1::operation::Request> } }
builds! { v1::OperationError { code: i32, reason: String, message: String } }
builds! { v1::OperationResult { result: Option<v1::operation_result::Result> } }
builds! { v1::PassedOver { vm_id: String, reason: String } }
builds! { v1::PlaceRequest { job_id: String, resources: BTreeMap<String, String>, pool: String,
    wait_ready: bool, request_id: String, labels: BTreeMap<String, String>,
    expected_duration: Option<prost_types::Duration>, selector: BTreeMap<String, String>,
    group: Option<v1::JobGroup>, lease: Option<prost_types::Duration> } }
builds! { v1::PlaceResponse { job: Option<v1::Job>, opened_vm: bool, revision: i64 } }
names! { v1::PoolStatus }
builds! { v1::ReleaseRequest { job_id: String } }
builds! { v1::ReleaseResponse { job: Option<v1::Job>, closed_vm: bool, revision: i64 } }
builds! { v1::RenewRequest { job_ids: Vec<String> } }
builds! { v1::RenewResponse { renewals: Vec<v1::Renewal> } }
builds! { v1::Renewal { job_id: String, result: Option<v1::renewal::Result> } }
builds! { v1::ResumePoolRequest { pool: String } }
builds! { v1::ResumePoolResponse { pool: Option<v1::PoolStatus> } }
builds! { v1::ShutDownPoolRequest { pool: String, force: bool } }
builds! { v1::ShutDownPoolResponse { pool: Option<v1::PoolStatus> } }
builds! { v1::Stranger { vm_id: String, provider_id: String, address: String } }
builds! { v1::Trouble { message: String, time: Option<prost_types::Timestamp>, count: i64 } }
names! { v1::Vm }
matches_all! { v1::VmState { Unspecified, Starting, Ready, Draining, Stopping, Stopped, Lost } }
builds! { v1::VmType { name: String, capacity: BTreeMap<String, String>, price_per_hour: f64,
    labels: BTreeMap<String, String>, spot: bool } }
builds! { v1::WatchRequest { after_revision: Option<i64>, pool: String } }
builds! { v1::WatchResponse { events: Vec<v1::Event>, revision: i64 } }
matches_all! { v1::explain_place_response::Outcome { Vm { 0: v1::Vm }, OpenVmType { 0: String }, Job
    { 0: v1::Job }, Refusal { 0: v1::OperationError } } }
matches_all! { v1::operation::Request { Place { 0: v1::PlaceRequest }, Release {
    0: v1::ReleaseRequest } } }
matches_all! { v1::operation_result::Result { Place { 0: v1::PlaceResponse }, Release {
    0: v1::ReleaseResponse }, Error { 0: v1::OperationError } } }
matches_all! { v1::renewal::Result { ExpireTime { 0: prost_types::Timestamp }, Error {
    0: v1::OperationError } } }
builds! { fleetfit_provider::Error { kind: fleetfit_provider::ErrorKind, message: String } }
matches_all! { fleetfit_provider::ErrorKind { NoCapacity, Throttled, Invalid, Unknown } }
builds! { fleetfit_provider::Instance { vm_id: Name, provider_id: Name,
    state: fleetfit_provider::InstanceState, address: Name } }
matches_all! { fleetfit_provider::InstanceState { Starting, Running, Stopping } }
builds! { fleetfit_provider::LaunchRequest { scope: fleetfit_provider::Scope, vm_id: VmId,
    vm_type: Arc<VmType>, zone: Name, token: String } }
builds! { fleetfit_provider::Scope { fleet_id: Name, pool: Name } }
names! { fleetfit_provider::Tuning }
names! { fleetfit_provider::command::Command }
calls! { fleetfit_provider::command::Command::new: fn(fleetfit_provider::command::CommandSettings)
    -> fleetfit_provider::command::Command }
builds! { fleetfit_provider::command::CommandSettings { command: Vec<String> } }
calls! {
    fleetfit_provider::command::CommandSettings::identity: fn(&fleetfit_provider::command::CommandSettings)
    -> Name }
calls! {
    fleetfit_provider::command::CommandSettings::tuning: fn(&fleetfit_provider::command::CommandSettings)
    -> fleetfit_provider::Tuning }
calls! {
    fleetfit_provider::command::CommandSettings::validate: fn(&fleetfit_provider::command::CommandSettings)
    -> Result<(), String> }
matches_all! { fleetfit_provider::ec2::AddressKind { Private, Public } }
names! { fleetfit_provider::ec2::Ec2 }
builds! { fleetfit_provider::ec2::Ec2Settings { region: Name, account: Option<Name>,
    endpoint: Option<String>, sts_endpoint: Option<String>, image: Option<String>,
    launch_template: Option<String>, launch_template_version: Option<String>, subnets: Vec<Name>,
    security_groups: Vec<Name>, instance_profile: Option<String>, key_name: Option<String>,
    user_data: Option<fleetfit_provider::ec2::UserData>, user_data_file: Option<PathBuf>,
    tags: BTreeMap<String, String>, address: fleetfit_provider::ec2::AddressKind } }
calls! { fleetfit_provider::ec2::Ec2Settings::identity: fn(&fleetfit_provider::ec2::Ec2Settings) ->
    Name }
calls! { fleetfit_provider::ec2::Ec2Settings::tuning: fn(&fleetfit_provider::ec2::Ec2Settings) ->
    fleetfit_provider::Tuning }
calls! { fleetfit_provider::ec2::Ec2Settings::validate: fn(&fleetfit_provider::ec2::Ec2Settings) ->
    Result<(), String> }
builds! { fleetfit_provider::ec2::UserData { 0: String } }
names! { fleetfit_provider::mock::Faults }
names! { fleetfit_provider::mock::Mock }
calls! { fleetfit_provider::mock::Mock::adopt: fn(&fleetfit_provider::mock::Mock, &Name, &[Arc<Vm>])
    -> fleetfit_provider::Result<()> }
calls! { fleetfit_provider::mock::Mock::instances: fn(&fleetfit_provider::mock::Mock) ->
    Vec<fleetfit_provider::Instance> }
calls! { fleetfit_provider::mock::Mock::launched: fn(&fleetfit_provider::mock::Mock) -> u64 }
calls! { fleetfit_provider::mock::Mock::new: fn(fleetfit_provider::mock::MockSettings) ->
    fleetfit_provider::mock::Mock }
calls! { fleetfit_provider::mock::Mock::open: fn(fleetfit_provider::mock::MockSettings, &Path) ->
    std::io::Result<fleetfit_provider::mock::Mock> }
calls! { fleetfit_provider::mock::Mock::read: fn(fleetfit_provider::mock::MockSettings, &Path) ->
    std::io::Result<fleetfit_provider::mock::Mock> }
calls! { fleetfit_provider::mock::Mock::reclaim: fn(&fleetfit_provider::mock::Mock, &str) ->
    fleetfit_provider::Result<()> }
calls! { fleetfit_provider::mock::Mock::set_faults: fn(&fleetfit_provider::mock::Mock,
    fleetfit_provider::mock::Faults) }
calls! { fleetfit_provider::mock::Mock::set_settings: fn(&fleetfit_provider::mock::Mock,
    fleetfit_provider::mock::MockSettings) }
names! { fleetfit_provider::mock::MockSettings }
calls! { fleetfit_provider::mock::MockSettings::tuning: fn(&fleetfit_provider::mock::MockSettings)
    -> fleetfit_provider::Tuning }
calls! { fleetfit_provider::mock::MockSettings::validate: fn(&fleetfit_provider::mock::MockSettings)
    -> Result<(), String> }
matches_all! { fleetfit_provider::qemu::Accel { Auto, Kvm, Tcg } }
matches_all! { fleetfit_provider::qemu::Network { Isolated, Outbound } }
names! { fleetfit_provider::qemu::Qemu }
calls! { fleetfit_provider::qemu::Qemu::new: fn(fleetfit_provider::qemu::QemuSettings, &Path) ->
    fleetfit_provider::Result<fleetfit_provider::qemu::Qemu> }
builds! { fleetfit_provider::qemu::QemuSettings { kernel: Option<PathBuf>,
    initramfs: Option<PathBuf>, append: String, image: Option<PathBuf>, guest_port: u16,
    network: fleetfit_provider::qemu::Network, accel: fleetfit_provider::qemu::Accel,
    binary: PathBuf } }
calls! { fleetfit_provider::qemu::QemuSettings::identity: fn(&fleetfit_provider::qemu::QemuSettings)
    -> Name }
calls! { fleetfit_provider::qemu::QemuSettings::tuning: fn(&fleetfit_provider::qemu::QemuSettings)
    -> fleetfit_provider::Tuning }
calls! { fleetfit_provider::qemu::QemuSettings::validate: fn(&fleetfit_provider::qemu::QemuSettings)
    -> Result<(), String> }
reads! { fleetfit_sim::Bounds { span_seconds: f64, demand_vm_seconds: f64,
    lower_bound_vm_seconds: f64, shortest: Duration, longest: Duration } }
calls! { fleetfit_sim::Bounds::mu: fn(&fleetfit_sim::Bounds) -> f64 }
calls! { fleetfit_sim::Bounds::of: fn(&fleetfit_sim::trace::Trace, &[Resources]) ->
    fleetfit_sim::Bounds }
names! { fleetfit_sim::Outcome }
names! { fleetfit_sim::Scenario }
calls! { fleetfit_sim::Scenario::new: fn(PoolSpec) -> fleetfit_sim::Scenario }
calls! { fleetfit_sim::Scenario::with_policy: fn(&fleetfit_sim::Scenario, &str) ->
    fleetfit_sim::Scenario }
names! { fleetfit_sim::Waiting }
names! { fleetfit_sim::generate::Gaming }
calls! { fleetfit_sim::generate::Gaming::new: fn(u64, u32) -> fleetfit_sim::generate::Gaming }
calls! { fleetfit_sim::generate::Gaming::workload: fn(fleetfit_sim::generate::Gaming, usize) ->
    fleetfit_sim::generate::Workload }
reads! { fleetfit_sim::generate::GamingJob { arrival: Timestamp, duration: Duration,
    expected_duration: Duration, class: &'static str, demand: Resources } }
builds! { fleetfit_sim::generate::Workload { trace: fleetfit_sim::trace::Trace, capacity: Resources
    } }
calls! { fleetfit_sim::generate::against_best_fit: fn(u32, u32) -> fleetfit_sim::generate::Workload
    }
calls! { fleetfit_sim::generate::against_first_fit: fn(u32, u32) -> fleetfit_sim::generate::Workload
    }
calls! { fleetfit_sim::generate::against_next_fit: fn(u32, u32) -> fleetfit_sim::generate::Workload
    }
calls! { fleetfit_sim::guarantee: fn(&fleetfit_sim::trace::Trace, &fleetfit_sim::Bounds,
    &fleetfit_sim::Scenario) -> Option<f64> }
calls! { fleetfit_sim::optimum: fn(&fleetfit_sim::trace::Trace, &Resources) -> Option<f64> }
names! { fleetfit_sim::report::PolicyResult }
names! { fleetfit_sim::report::Report }
calls! { fleetfit_sim::report::Report::cells: fn(&fleetfit_sim::report::Report,
    &fleetfit_sim::report::PolicyResult) -> [String; 11] }
calls! { fleetfit_sim::report::Report::facts: fn(&fleetfit_sim::report::Report) -> Vec<(&'static
    str, String)> }
calls! { fleetfit_sim::report::Report::notes: fn(&fleetfit_sim::report::Report) -> Vec<String> }
calls! { fleetfit_sim::report::Report::to_html: fn(&fleetfit_sim::report::Report, &str) -> String }
matches_all! { fleetfit_sim::trace::Decimal { Point, Comma } }
names! { fleetfit_sim::trace::Dialect }
names! { fleetfit_sim::trace::Format }
names! { fleetfit_sim::trace::Notices }
calls! { fleetfit_sim::trace::Notices::lines: fn(&fleetfit_sim::trace::Notices) -> Vec<String> }
builds! { fleetfit_sim::trace::ReadOptions { capacities: Vec<Resources>,
    dialect: fleetfit_sim::trace::Dialect } }
matches_all! { fleetfit_sim::trace::Step { Arrive { 0: usize }, Depart { 0: usize } } }
matches_all! { fleetfit_sim::trace::SuspectUnit { TooSmall { 0: Name }, TooLarge { 0: Name } } }
matches_all! { fleetfit_sim::trace::SwfArrival { Start, Submit } }
builds! { fleetfit_sim::trace::Tally { count: u64, first_lines: Vec<u64> } }
matches_all! { fleetfit_sim::trace::TimeUnit { Ns, Us, Ms, S, Min, H, D } }
reads! { fleetfit_sim::trace::Trace { jobs: Vec<fleetfit_sim::trace::TraceJob>,
    demands: Vec<Resources>, classes: Vec<Name>, notices: fleetfit_sim::trace::Notices } }
calls! { fleetfit_sim::trace::Trace::extent: fn(&fleetfit_sim::trace::Trace) -> (Timestamp,
    Timestamp) }
calls! { fleetfit_sim::trace::Trace::id: fn(&fleetfit_sim::trace::Trace, usize) -> Option<&str> }
names! { fleetfit_sim::trace::TraceBuilder }
calls! { fleetfit_sim::trace::TraceBuilder::finish: fn(fleetfit_sim::trace::TraceBuilder) ->
    fleetfit_sim::trace::Trace }
calls! { fleetfit_sim::trace::TraceBuilder::new: fn() -> fleetfit_sim::trace::TraceBuilder }
calls! { fleetfit_sim::trace::TraceBuilder::push: fn(&mut fleetfit_sim::trace::TraceBuilder,
    Option<&str>, Timestamp, Timestamp, &Resources, Option<&str>, Option<Duration>) }
builds! { fleetfit_sim::trace::TraceError { line: Option<u64>, column: Option<String>,
    message: String } }
names! { fleetfit_sim::trace::TraceJob }
calls! { fleetfit_sim::trace::TraceJob::class: fn(&fleetfit_sim::trace::TraceJob) -> Option<u32> }
calls! { fleetfit_sim::trace::TraceJob::expected_duration: fn(&fleetfit_sim::trace::TraceJob) ->
    Option<Duration> }
calls! { fleetfit_sim::trace::TraceJob::set_expected_duration: fn(&mut
    fleetfit_sim::trace::TraceJob, Option<Duration>) }
names! { fleetfit_sim::trace::TraceWriter }
matches_all! { fleetfit_sim::trace::Unfinished { End, Skip, Error } }
names! { fleetfit_store::Error }
names! { fleetfit_store::Journal }
calls! { fleetfit_store::Journal::floor: fn(&fleetfit_store::Journal) -> u64 }
builds! { fleetfit_store::Key { 0: u8, 1: u64, 2: u64 } }
calls! { fleetfit_store::Key::from_bytes: fn(&[u8]) -> fleetfit_store::Result<fleetfit_store::Key> }
calls! { fleetfit_store::Key::next: fn(fleetfit_store::Key) -> fleetfit_store::Key }
calls! { fleetfit_store::Key::to_bytes: fn(fleetfit_store::Key) -> [u8; 17] }
names! { fleetfit_store::MemoryStore }
builds! { fleetfit_store::Position { revision: u64, sequence: u64 } }
reads! { fleetfit_store::Recovered { fleet: Fleet, end: fleetfit_store::Position,
    snapshot_items: u64, replayed: u64 } }
names! { fleetfit_store::SledStore }
calls! { fleetfit_store::SledStore::exists: fn(&Path) -> bool }
calls! { fleetfit_store::SledStore::open: fn(&Path) ->
    fleetfit_store::Result<fleetfit_store::SledStore> }
calls! { fleetfit_store::SledStore::set_aside: fn(&Path) -> fleetfit_store::Result<PathBuf> }
names! { fleetfit_store::backup::BackupError }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::Certificate }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::Cluster }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::ConnectOptions }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::EtcdStore }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::Identity }
#[cfg(feature = "etcd")]
names! { fleetfit_store::etcd::TlsOptions }
#[cfg(feature = "etcd")]
builds! { fleetfit_store::etcd::View { leader: Option<(String, i64)>, store: Arc<dyn
    fleetfit_store::Store> } }
