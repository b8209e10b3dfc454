//! `advise`, and the models that it and `simulate` compare with.

use std::fs;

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
        let first_within = choices.iter().find(|it| figure(it, "waiting") <= 0.03);
        assert_eq!(first_within, Some(best));
        assert!(
            figure(&choices[0], "waiting") > 0.03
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
    assert!(place.run(line).contains("14.3% less than vm-per-job"));
    let text = place.run(&format!("{line} --idle-timeout 100s"));
    assert!(
        text.contains("71.4% more than vm-per-job") && text.contains("These are models"),
        "{text}"
    );
}
