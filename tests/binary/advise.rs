//! `advise`, and the models that it and `simulate` compare with.

use std::fs;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;

use crate::daemon::*;

const TYPES: &str = "name,cpu,memory,gpu,price_per_hour\nsmall,8,32Gi,1,1\nlarge,32,128Gi,4,3.6\n";

#[test]
fn simulate_with_the_advised_settings_gives_the_advised_figures() {
    let place = Daemon::new(
        "[pools.'a.b']\nmax_vms = 400\nmax_vm_age = '6h'\nbilling.minimum = '10m'\n\
         vm_types = [{ name = 'a', capacity = { cpu = 8, memory = '32Gi', gpu = 1 }, devices = ['gpu'], price_per_hour = 1, labels.a = '\"' }]",
    );
    place.run("generate gaming --jobs 600 --out jobs.csv");
    fs::write(place.path("types.csv"), TYPES).unwrap();
    for (source, queue) in
        [("--types types.csv --reserved memory=1Gi", ""), ("--config fleetfit.toml", " --queue")]
    {
        let advice = place.json(&format!("advise jobs.csv {source} --boot-time 2m --max-waiting 3% --out best.toml --html <a>.html"));
        let (best, choices) = (&advice["best"], advice["choices"].as_array().unwrap());
        let figure = |choice: &serde_json::Value, key| choice["first_half"][key].as_f64().unwrap();
        let first_within = choices.iter().find(|it| figure(it, "waiting_with_margin") <= 0.03);
        assert_eq!(first_within, Some(best));
        assert!(
            figure(&choices[0], "waiting_with_margin") > 0.03
                && choices.is_sorted_by_key(|it| figure(it, "cost"))
        );

        let policy = best["description"][1].as_str().unwrap();
        let simulate = format!(
            "simulate jobs.csv --config best.toml --policy {policy} --start-delay 2m{queue}"
        );
        for (more, figures) in [(" --skip 50%", &best["rest"]), ("", &advice["whole_trace"])] {
            let report = place.json(&format!("{simulate}{more}"));
            let result = &report["results"][0];
            let waiting =
                result["waiting"]["jobs"].as_f64().unwrap() / report["jobs"].as_f64().unwrap();
            assert_eq!(result["cost"], figures["cost"]);
            assert!((waiting - figures["waiting"].as_f64().unwrap()).abs() < 1e-9);
        }
        let html = fs::read_to_string(place.path("<a>.html")).unwrap();
        assert!(html.contains("<svg") && !html.contains("NaN") && !html.contains("<script"));
    }
}

#[test]
fn the_choice_does_not_depend_on_the_rest_of_the_trace() {
    let place = Daemon::new("");
    fs::write(place.path("types.csv"), TYPES).unwrap();
    let settings_with = |later_pause: u32| {
        let rows = (0..40)
            .map(|n| format!("{},600,2\n", if n < 20 { n * 200 } else { 4000 + n * later_pause }));
        fs::write(
            place.path("jobs.csv"),
            format!("start,duration,cpu\n{}", rows.collect::<String>()),
        )
        .unwrap();
        let advice = place.json("advise jobs.csv --types types.csv --boot-time 1m");
        (advice["settings"].clone(), advice["best"]["rest"]["cost"].clone())
    };
    let (busy, quiet) = (settings_with(1), settings_with(5000));
    assert!(busy.0 == quiet.0 && busy.1 != quiet.1, "{busy:?} {quiet:?}");
}

#[test]
fn the_saving_is_against_the_cheapest_model_even_if_it_is_negative() {
    let place = Daemon::new("");
    fs::write(place.path("jobs.csv"), "start,end,cpu\n0,100,5\n0,100,5\n50,100,3\n1000,1100,8\n")
        .unwrap();
    let line =
        "simulate jobs.csv --capacity cpu=8 --price-per-hour 3600 --policy first-fit --baseline";
    let report = place.json(line);
    let costs: Vec<_> = report["models"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["policy"], it["cost"]]))
        .collect();
    assert_eq!(
        costs,
        [
            json!(["vm-per-job", 350.0]),
            json!(["fixed-fleet", 2200.0]),
            json!(["autoscaler", 2100.0])
        ]
    );
    assert!(place.run(line).contains("14.3% less than that of vm-per-job"));
    let text = place.run(&format!("{line} --idle-timeout 100s"));
    assert!(
        text.contains("71.4% more than that of vm-per-job") && text.contains("These are models"),
        "{text}"
    );
}

/// Advice for these rows, with VMs that boot in a minute.
fn advice_for(header: &str, rows: impl Iterator<Item = String>, types: &str) -> serde_json::Value {
    let place = Daemon::new("");
    fs::write(place.path("types.csv"), types).unwrap();
    fs::write(place.path("jobs.csv"), format!("{header}\n{}", rows.collect::<String>())).unwrap();
    place.json("advise jobs.csv --types types.csv --boot-time 1m")
}

#[test]
fn jobs_that_each_need_most_of_a_gpu_do_not_share_one() {
    let rows = (0..60).map(|n| format!("{},3600,0.6\n", n / 6 * 3600));
    let advice = advice_for("start,duration,gpu", rows, "name,gpu,price_per_hour\nfour,4,1\n");
    // Six such jobs would fit on one VM if its four GPUs were one.
    assert!(advice["whole_trace"]["vm_hours"].as_f64().unwrap() >= 20.0, "{advice}");
}

#[test]
fn an_idle_time_just_over_the_gaps_between_jobs_is_found() {
    // Each day has forty jobs, with 13 minutes between them.
    let rows = (0..400).map(|n| format!("{},60,8\n", n / 40 * 86_400 + n % 40 * 840));
    let advice = advice_for("start,duration,cpu", rows, "name,cpu,price_per_hour\nvm,8,1\n");
    let settings = advice["settings"].as_str().unwrap();
    assert!(settings.contains(r#"idle_timeout = "15m""#), "{settings}");
    assert_eq!(advice["best"]["rest"]["mean_wait_seconds"], 60.0);
}

#[test]
fn classes_that_ask_for_too_much_get_a_better_request() {
    let rows = (0..400).map(|n| match n % 4 {
        0 => format!("{},3600,2,8Gi,honest,1.9,7Gi\n", n * 60),
        _ => format!("{},3600,4,16Gi,<greedy>,0.8,1Gi\n", n * 60),
    });
    let advice = advice_for("start,duration,cpu,memory,class,used_cpu,used_memory", rows, TYPES);
    let requests = &advice["requests"];
    let [class] = &requests["classes"].as_array().unwrap()[..] else { panic!("{requests}") };
    assert_eq!(
        (&class["class"], &class["better_request"]),
        (&json!("<greedy>"), &json!({"cpu": "1", "memory": "1408Mi"}))
    );
    assert!((0.5..0.7).contains(&requests["saving"].as_f64().unwrap()), "{requests}");
}

#[test]
fn types_are_tried_again_once_an_idle_time_is_known() {
    let (mut rng, mut now) = (StdRng::seed_from_u64(1), 0.0);
    let rows = (0..3000).map(|_| {
        now -= 400.0 * rng.random::<f64>().ln();
        format!("{now:.0},{},{}\n", rng.random_range(60..900), 1 << rng.random_range(0..3))
    });
    let advice =
        advice_for("start,duration,cpu", rows, "name,cpu,price_per_hour\ns,2,0.1\nl,16,0.8\n");
    // One large VM that is never closed serves nearly all of these jobs at once.
    assert!(
        advice["best"]["rest"]["monthly_cost"].as_f64().unwrap() < 1.05 * 0.8 * 730.0,
        "{advice}"
    );
}
