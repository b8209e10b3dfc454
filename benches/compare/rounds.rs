//! Ratios from several rounds, since one alone says little on a shared machine.

use anyhow::Result;

const ROUNDS: usize = 5;

/// Prints each figure of side 0 over that of side 1. The two take turns at going first.
pub(crate) async fn in_turns<const N: usize>(
    names: [&str; N],
    mut measure: impl AsyncFnMut(usize) -> Result<[f64; N]>,
) -> Result<()> {
    let mut ratios = names.map(|_| Vec::new());
    for round in 0..ROUNDS {
        let mut figures = [[0.0; N]; 2];
        for side in [round % 2, 1 - round % 2] {
            figures[side] = measure(side).await?;
        }
        for (n, ratios) in ratios.iter_mut().enumerate() {
            ratios.push(figures[0][n] / figures[1][n]);
        }
    }
    names.into_iter().zip(ratios).for_each(|(name, ratios)| report(name, ratios));
    Ok(())
}

/// The median, and the range.
pub(crate) fn report(name: &str, mut figures: Vec<f64>) {
    figures.sort_by(f64::total_cmp);
    let (least, median, most) =
        (figures[0], figures[figures.len() / 2], figures[figures.len() - 1]);
    println!("=> {name}: {median:.2} ({least:.2} to {most:.2})");
}
