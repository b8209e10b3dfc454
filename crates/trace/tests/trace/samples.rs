//! Invented rows, in the shapes that each tool's documentation gives.

pub(crate) const SACCT: &str = "\
JobID|JobName|Submit|Start|End|Elapsed|Timelimit|NNodes|AllocTRES|ReqMem|State
7|a \"b|c|2025-02-03T09:00:00|2025-02-03T10:00:00|2025-02-03T10:01:00|01:00|UNLIMITED|1|billing=4,cpu=4,gres/gpu:a100=1,gres/gpu=1,mem=16G,node=1|8G|COMPLETED
7.batch|batch|2025-02-03T10:00:00|2025-02-03T10:00:00|2025-02-03T10:01:00|01:00||1|cpu=4,mem=16G,node=1||COMPLETED
8_1|mpi|2025-02-03T09:00:00|2025-02-03T10:00:10|2025-02-03T10:00:40|00:30|1-00:00:00|2|cpu=128,mem=1.50G,node=2|1536M|TIMEOUT
8_[2-9%4]|mpi|2025-02-03T09:00:00|Unknown|Unknown|00:00|30:00|2-4||0?|PENDING
9+0|het|2025-02-03T09:00:00|2025-02-03T10:00:20|Unknown|00:40|Partition_Limit|1|cpu=1,node=1|500M|RUNNING
";

pub(crate) const SACCT_FIXED: &str = "\
JobID           JobName  Partition               Start                 End      NCPUS   NNodes     ReqMem 
------------ ---------- ---------- ------------------- ------------------- ---------- -------- ---------- 
1234567_1000  a long n+      debug 2025-02-03T10:00:00 2025-02-03T10:01:00          4        1     4000Mc 
1234567_100+      batch            2025-02-03T10:00:00 2025-02-03T10:01:00          4        1     4000Mc 
1234567_100+     python            2025-02-03T10:00:00 2025-02-03T10:01:00          4        1     4000Mc 
2                 other      debug 2025-02-03T10:00:10 2025-02-03T10:01:00          8        2       11Gn 
";

pub(crate) const SACCT_JSON: &str = r#"{"meta": {"plugin": {"type": ""}}, "jobs": [
  {"job_id": 7, "name": "a", "time": {"submission": 1738570000, "start": 1738576800, "end": 1738576860}, "steps": [{"time": {"start": 1}}],
   "tres": {"allocated": [{"type": "cpu", "name": "", "count": 4}, {"type": "mem", "count": 2048}, {"type": "gres", "name": "gpu", "count": 1}]}},
  {"job_id": 8, "name": "b", "time": {"submission": 1738570000, "start": 0, "end": 0}, "tres": {"allocated": []}}]}"#;

pub(crate) const NEXTFLOW: &str = "\
task_id\thash\tname\tstatus\tsubmit\tduration\trealtime\t%cpu\tpeak_rss
1\ta1/000001\tALIGN (a)\tCOMPLETED\t2025-02-03 10:00:00.000\t1m 30s\t1m 20s\t195.5%\t1.5 GB
2\ta1/000002\tSORT\tCACHED\t2025-02-03 10:00:20.000\t4.5s\t500ms\t90.0%\t512 KB
3\ta1/000003\tSORT\tABORTED\t2025-02-03 10:00:20.000\t-\t-\t-\t-
";

pub(crate) const NEXTFLOW_RAW: &str = "\
task_id\tprocess\tsubmit\tstart\tcomplete\tduration\trealtime\t%cpu\tcpus\tmemory\tpeak_rss\ttime
1\tALIGN\t1738576700000\t1738576800000\t1738576860000\t160000\t59000\t7.5\t2\t6442450944\t1024\t3600000
2\tALIGN\t1738576700000\t-\t-\t-\t-\t-\t2\t6442450944\t-\t3600000
";

pub(crate) const PODS: &str = r#"{"apiVersion": "v1", "items": [
  {"kind": "Service", "metadata": {"name": "web"}, "spec": {"ports": [{"port": 80}]}, "status": {}},
  {"kind": "Pod", "metadata": {"name": "done", "creationTimestamp": "2025-02-03T09:00:00Z"},
   "spec": {
     "initContainers": [{"restartPolicy": "Always", "resources": {"requests": {"cpu": "100m"}}}, {"resources": {"requests": {"memory": "8Gi"}}}],
     "containers": [{"resources": {"requests": {"cpu": "500m", "memory": "1Gi"}, "limits": {"cpu": "4", "nvidia.com/gpu": "1"}}},
                    {"resources": {"limits": {"cpu": "1", "memory": "1Gi"}}}]},
   "status": {"phase": "Succeeded", "startTime": "2025-02-03T10:00:00Z", "containerStatuses": [
     {"state": {"terminated": {"startedAt": "2025-02-03T10:00:05Z", "finishedAt": "2025-02-03T10:01:00Z"}}},
     {"state": {"terminated": {"startedAt": "2025-02-03T10:00:05Z", "finishedAt": "2025-02-03T10:00:30Z"}}}]}},
  {"metadata": {"name": "evicted"}, "spec": {"containers": [{"resources": {"requests": {"cpu": "2"}}}]},
   "status": {"phase": "Failed", "startTime": "2025-02-03T10:00:10Z", "conditions": [{"lastTransitionTime": "2025-02-03T10:00:20Z"}],
              "containerStatuses": [{"state": {"terminated": {"finishedAt": null}}}]}},
  {"metadata": {"name": "running", "labels": {"app": "web"}}, "spec": {"containers": [{"resources": {}}]},
   "status": {"phase": "Running", "startTime": "2025-02-03T10:00:20Z"}},
  {"metadata": {"name": "pending"}, "spec": {"containers": [{"resources": {}}]}, "status": {"phase": "Pending"}}
], "kind": "List"}"#;

pub(crate) const BATCH: &str = r#"{"jobs": [
  {"jobId": "retried", "createdAt": 1738570000000, "startedAt": 1738576830000, "stoppedAt": 1738576860000,
   "attempts": [{"startedAt": 1738576800000, "stoppedAt": 1738576810000}, {"startedAt": 1738576830000, "stoppedAt": 1738576860000}],
   "container": {"resourceRequirements": [{"type": "VCPU", "value": "0.25"}, {"type": "MEMORY", "value": "4096"}, {"type": "GPU", "value": "1"}]}},
  {"jobId": "array", "arrayProperties": {"size": 2}, "container": {"vcpus": 2, "memory": 512}},
  {"jobId": "array:0", "arrayProperties": {"index": 0}, "startedAt": 1738576801000, "attempts": [], "container": {"vcpus": 2, "memory": 512}},
  {"jobId": "array:1", "arrayProperties": {"index": 1}, "status": "RUNNABLE", "container": {"vcpus": 2, "memory": 512}}]}
{"jobs": [
  {"jobId": "mpi", "startedAt": 1738576802000, "stoppedAt": 1738576803000, "nodeProperties": {"numNodes": 2, "nodeRangeProperties": [
    {"targetNodes": "0:", "container": {"vcpus": 8}}, {"targetNodes": "1", "container": {"vcpus": 4}}]}},
  {"jobId": "mpi#1", "startedAt": 1738576802500, "stoppedAt": 1738576803000, "container": {"vcpus": 4}}]}"#;

pub(crate) const GITHUB: &str = r#"{"total_count": 5, "jobs": [
  {"id": 1, "run_id": 9, "run_attempt": 1, "name": "test", "status": "completed", "conclusion": "success", "created_at": "2025-02-03T09:00:00Z",
   "started_at": "2025-02-03T10:00:00Z", "completed_at": "2025-02-03T10:01:00Z", "labels": ["self-hosted", "big"], "runner_name": "r1",
   "steps": [{"name": "a", "conclusion": "success", "started_at": "2025-02-03T10:00:00Z", "completed_at": "2025-02-03T10:00:30Z"}]},
  {"id": 2, "run_id": 9, "name": "deploy", "status": "completed", "conclusion": "skipped",
   "started_at": "2025-02-03T10:01:01Z", "completed_at": "2025-02-03T10:01:00Z", "labels": [], "runner_name": null, "steps": []}
]}{"total_count": 5, "jobs": [
  {"id": 3, "run_id": 9, "run_attempt": 2, "name": "test", "status": "completed", "conclusion": "success",
   "started_at": "2025-02-03T10:00:00Z", "completed_at": "2025-02-03T10:01:00Z", "labels": ["big"], "runner_name": "r1"},
  {"id": 4, "run_id": 9, "name": "lint", "status": "completed", "conclusion": "failure",
   "started_at": "2025-02-03T10:00:10Z", "completed_at": "2025-02-03T10:00:20Z", "labels": ["ubuntu-latest"], "runner_name": "r2"},
  {"id": 5, "run_id": 9, "name": "late", "status": "queued", "conclusion": null, "started_at": "2025-02-03T10:00:10Z", "completed_at": null}]}"#;

pub(crate) const GITLAB: &str = r#"[
  {"id": 1, "name": "test", "stage": "test", "created_at": "2025-02-03T09:00:00.000Z", "started_at": "2025-02-03T11:00:00.000+01:00",
   "finished_at": "2025-02-03T11:01:00.000+01:00", "duration": 60.0, "tag_list": ["big"], "pipeline": {"id": 9}},
  {"id": 2, "name": "deploy", "stage": "deploy", "created_at": "2025-02-03T09:00:00.000Z", "started_at": null, "finished_at": null, "tag_list": []}
][
  {"id": 4, "name": "lint", "stage": "test", "started_at": "2025-02-03T10:00:10.000Z", "finished_at": "2025-02-03T10:00:20.000Z", "tag_list": []},
  {"id": 4, "name": "lint", "stage": "test", "started_at": "2025-02-03T10:00:10.000Z", "finished_at": "2025-02-03T10:00:20.000Z", "tag_list": []}
]"#;

pub(crate) const BUILDKITE: &str = r#"[
  {"id": "b0", "started_at": "2025-02-03T08:00:00.000Z", "finished_at": "2025-02-03T09:00:00.000Z", "jobs": []},
  {"id": "b1", "started_at": "2025-02-03T09:00:00.000Z", "finished_at": "2025-02-03T11:00:00.000Z",
   "pipeline": {"created_at": "2020-01-01T00:00:00.000Z", "steps": [{"type": "script", "agent_query_rules": []}]},
   "jobs": [
    {"id": "1", "type": "script", "name": "test", "agent_query_rules": ["queue=x", "big"], "agent": {"id": "a", "created_at": "2025-01-01T00:00:00.000Z"},
     "started_at": "2025-02-03T10:00:00.000Z", "finished_at": "2025-02-03T10:01:00.000Z"},
    {"id": "w", "type": "waiter"},
    {"id": "2", "type": "script", "state": "broken", "agent_query_rules": [], "started_at": null, "finished_at": null},
    {"id": "4", "type": "script", "agent_query_rules": [], "started_at": "2025-02-03T10:00:10.000Z", "finished_at": "2025-02-03T10:00:20.000Z"}]}
]"#;
