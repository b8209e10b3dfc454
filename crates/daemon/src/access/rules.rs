//! The role that each RPC needs. An RPC that is not listed here cannot be called.

use crate::config::Role::{self, Admin, Place, Read};

/// Each RPC's path, and the role that it needs. `None` means that it needs no credential.
const RULES: &[(&str, Option<Role>)] = &[
    ("/fleetfit.v1.PlacementService/Place", Some(Place)),
    ("/fleetfit.v1.PlacementService/Release", Some(Place)),
    ("/fleetfit.v1.PlacementService/Batch", Some(Place)),
    ("/fleetfit.v1.PlacementService/Renew", Some(Place)),
    ("/fleetfit.v1.PlacementService/AnswerMove", Some(Place)),
    ("/fleetfit.v1.PlacementService/GrantLogin", Some(Place)),
    ("/fleetfit.v1.PlacementService/Exec", Some(Place)),
    ("/fleetfit.v1.PlacementService/ListPrivatePaths", Some(Place)),
    ("/fleetfit.v1.PlacementService/ExplainPlace", Some(Read)),
    ("/fleetfit.v1.PlacementService/GetJob", Some(Read)),
    ("/fleetfit.v1.PlacementService/ListJobs", Some(Read)),
    ("/fleetfit.v1.PlacementService/Watch", Some(Read)),
    ("/fleetfit.v1.TaskService/SubmitTask", Some(Place)),
    ("/fleetfit.v1.TaskService/ListTasks", Some(Read)),
    ("/fleetfit.v1.TaskService/DescribeTask", Some(Place)),
    ("/fleetfit.v1.TaskService/WaitTask", Some(Read)),
    ("/fleetfit.v1.TaskService/ReadLog", Some(Place)),
    ("/fleetfit.v1.TaskService/FetchOutputs", Some(Place)),
    ("/fleetfit.v1.TaskService/CancelTask", Some(Place)),
    ("/fleetfit.v1.TaskService/RerunTask", Some(Place)),
    ("/fleetfit.v1.TaskService/ForgetTask", Some(Place)),
    ("/fleetfit.v1.ServerService/Claim", Some(Place)),
    ("/fleetfit.v1.ServerService/CancelClaim", Some(Place)),
    ("/fleetfit.v1.ServerService/ListServers", Some(Read)),
    ("/fleetfit.v1.FleetService/GetFleet", Some(Read)),
    ("/fleetfit.v1.FleetService/GetCosts", Some(Read)),
    ("/fleetfit.v1.FleetService/GetVm", Some(Read)),
    ("/fleetfit.v1.FleetService/ListVms", Some(Read)),
    ("/fleetfit.v1.FleetService/DrainVm", Some(Admin)),
    ("/fleetfit.v1.FleetService/CloseVm", Some(Admin)),
    ("/fleetfit.v1.FleetService/ShutDownPool", Some(Admin)),
    ("/fleetfit.v1.FleetService/ResumePool", Some(Admin)),
    ("/fleetfit.v1.FleetService/LiftHold", Some(Admin)),
    ("/fleetfit.v1.FleetService/Backup", Some(Admin)),
    ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", Some(Read)),
    ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", Some(Read)),
    ("/grpc.health.v1.Health/Check", None),
    ("/grpc.health.v1.Health/Watch", None),
];

/// Looks up an RPC's rule. The path comes back as a static string from the table, so it is safe as a metric's label.
pub(crate) fn rule_for(path: &str) -> Option<(&'static str, Option<Role>)> {
    RULES.iter().find(|(own, _)| *own == path).copied()
}
