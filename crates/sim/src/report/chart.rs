//! An SVG chart of the number of open VMs over time.

use std::time::Duration;

use super::PolicyResult;

const LEFT: f64 = 44.0;
const RIGHT: f64 = 18.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = 22.0;

/// Scales that several charts can share, so that they can be compared by eye.
pub(super) struct Axes {
    size: (f64, f64),
    most_vms: f64,
    vm_step: f64,
    /// The length of the time axis, measured in `unit`.
    extent: f64,
    unit: &'static str,
}

impl Axes {
    pub(super) fn new<'a>(
        results: impl Iterator<Item = &'a PolicyResult>,
        extent: Duration,
        size: (f64, f64),
    ) -> Self {
        let peak =
            results.flat_map(|result| &result.timeline).map(|(vms, _)| *vms).fold(1.0, f64::max);
        let vm_step = round_step(peak / (size.1 / 55.0)).max(1.0);
        let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
        let seconds = extent.as_secs_f64();
        let (length, unit) =
            units.into_iter().find(|(length, _)| seconds >= 3.0 * length).unwrap_or((1.0, "s"));
        Self {
            size,
            most_vms: (peak / vm_step).ceil() * vm_step,
            vm_step,
            extent: seconds / length,
            unit,
        }
    }

    /// Draws each result as a line, over an area that shows the first result's lower bound.
    pub(super) fn draw(&self, results: &[&PolicyResult]) -> String {
        let (width, height) = self.size;
        let mut svg = format!(
            r#"<svg viewBox="0 0 {width} {height}" role="img" aria-label="Open VMs over time">"#
        );
        for vms in ticks(self.most_vms, self.vm_step) {
            let (y, end, label) = (self.y(vms), self.x(1.0), LEFT - 6.0);
            svg += &format!(
                r#"<path class="grid" d="M{LEFT} {y:.1}H{end}"/><text x="{label}" y="{y:.1}" dy="4" text-anchor="end">{vms}</text>"#
            );
        }
        for time in ticks(self.extent, round_step(self.extent / (width / 90.0))) {
            let (x, y, unit) = (self.x(time / self.extent), height - 6.0, self.unit);
            svg +=
                &format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{time} {unit}</text>"#);
        }
        if let Some(first) = results.first() {
            let (floor, top) = (self.y(0.0), self.points(first, |(_, bound)| bound));
            svg += &format!(
                r#"<polygon class="bound" points="{LEFT},{floor} {top} {},{floor}"/>"#,
                self.x(1.0)
            );
        }
        for result in results.iter().rev() {
            let points = self.points(result, |(vms, _)| vms);
            svg += &format!(r#"<polyline class="{}" points="{points}"/>"#, class(result));
        }
        svg + "</svg>"
    }

    fn points(&self, result: &PolicyResult, pick: fn((f64, f64)) -> f64) -> String {
        let last = result.timeline.len().max(2) - 1;
        let point = |(at, means): (usize, &_)| {
            format!("{:.1},{:.1} ", self.x(at as f64 / last as f64), self.y(pick(*means)))
        };
        result.timeline.iter().enumerate().map(point).collect()
    }

    fn x(&self, share: f64) -> f64 {
        LEFT + share * (self.size.0 - LEFT - RIGHT)
    }

    fn y(&self, vms: f64) -> f64 {
        TOP + (1.0 - vms / self.most_vms) * (self.size.1 - TOP - BOTTOM)
    }
}

/// The least of 1, 2 and 5 times a power of ten that is at least `rough`.
pub(crate) fn round_step(rough: f64) -> f64 {
    let power = 10f64.powf(rough.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * power);
    steps.find(|step| *step >= rough).unwrap_or(10.0 * power)
}

pub(crate) fn ticks(end: f64, step: f64) -> impl Iterator<Item = f64> {
    (0..=(end / step + 1e-9) as u32).map(move |n| (f64::from(n) * step * 1e9).round() / 1e9)
}

/// The CSS class that gives a result its colour.
pub(super) fn class(result: &PolicyResult) -> &'static str {
    if result.is_model() { "baseline" } else { "policy" }
}
