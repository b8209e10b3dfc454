//! First Fit, compared with a plain scan that follows its textbook definition.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::bench::*;

const CAPACITY: [u64; 3] = [16, 64, 4];

/// A name and a demand.
type Job = (String, [u64; 3]);

/// Open VMs in order of opening: a number, and the jobs on each.
#[derive(Default)]
struct Scan {
    vms: Vec<(u64, Vec<Job>)>,
    opened: u64,
}

impl Scan {
    fn place(&mut self, name: &str, demand: [u64; 3]) -> u64 {
        let fits = |jobs: &[Job]| {
            (0..3).all(|r| jobs.iter().map(|(_, d)| d[r]).sum::<u64>() + demand[r] <= CAPACITY[r])
        };
        let at = self.vms.iter().position(|(_, jobs)| fits(jobs)).unwrap_or_else(|| {
            self.opened += 1;
            self.vms.push((self.opened, Vec::new()));
            self.vms.len() - 1
        });
        self.vms[at].1.push((name.into(), demand));
        self.vms[at].0
    }

    /// Returns whether a VM closed.
    fn release(&mut self, name: &str) -> bool {
        let open = self.vms.len();
        self.vms.iter_mut().for_each(|(_, jobs)| jobs.retain(|(own, _)| own != name));
        self.vms.retain(|(_, jobs)| !jobs.is_empty());
        self.vms.len() < open
    }
}

#[test]
fn the_index_chooses_as_a_scan_does_even_across_restarts() {
    for seed in 0..6 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut bench, mut scan) = (Bench::new(pool("a=16,b=64,c=4")), Scan::default());
        let (mut live, mut vm_seconds) = (Vec::new(), 0);
        for step in 0..700 {
            if live.is_empty() || rng.random_bool(if step < 400 { 0.7 } else { 0.35 }) {
                let demand =
                    [rng.random_range(1..=12), rng.random_range(0..=40), rng.random_range(0..=2)];
                let (name, [a, b, c]) = (format!("job-{step}"), demand);
                let vm = bench.place(&name, &format!("a={a},b={b},c={c}"));
                assert_eq!(vm, scan.place(&name, demand), "seed {seed}, step {step}");
                live.push(name);
            } else {
                let name = live.swap_remove(rng.random_range(0..live.len()));
                assert_eq!(bench.release(&name).closed_vm, scan.release(&name));
            }
            if step % 250 == 249 {
                bench.cloud();
                bench.restart(step);
            }
            bench.wait(1);
            vm_seconds += scan.vms.len();
        }
        assert_eq!(bench.usage().vm_seconds, vm_seconds as f64);
    }
}

#[test]
fn thousandths_add_up_exactly() {
    let mut bench = Bench::new(pool("gpu=1"));
    let vms: Vec<_> = (0..11).map(|n| bench.place(&n.to_string(), "gpu=0.1")).collect();
    assert_eq!(vms, [1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2]);
}

#[test]
fn the_lower_bound_follows_the_scarcest_resource() {
    let mut bench = Bench::new(pool("cpu=10,memory=10"));
    for name in ["a", "b", "c"] {
        bench.place(name, "cpu=1,memory=6");
    }
    bench.wait(100);
    let usage = bench.usage();
    assert_eq!((usage.vm_seconds, usage.lower_bound_vm_seconds), (300.0, 200.0));
}
