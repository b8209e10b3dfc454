//! Ratios from several rounds, since one alone says little on a shared machine.

use anyhow::Result;

/// Prints each figure of side 0 over that of side 1. The two take turns at going first.
pub(crate) async fn in_turns<const N: usize>(
    rounds: usize,
    names: [&str; N],
    mut measure: impl AsyncFnMut(usize) -> Result<[f64; N]>,
) -> Result<()> {
    in_rounds(rounds, names, async |round| {
        let mut figures = [[0.0; N]; 2];
        for side in [round % 2, 1 - round % 2] {
            figures[side] = measure(side).await?;
        }
        Ok(std::array::from_fn(|at| figures[0][at] / figures[1][at]))
    })
    .await
}

/// Prints the median and the range of each figure.
pub(crate) async fn in_rounds<const N: usize>(
    rounds: usize,
    names: [&str; N],
    mut measure: impl AsyncFnMut(usize) -> Result<[f64; N]>,
) -> Result<()> {
    let mut all = names.map(|_| Vec::new());
    for round in 0..rounds {
        all.iter_mut()
            .zip(measure(round).await?)
            .for_each(|(figures, figure)| figures.push(figure));
    }
    names.into_iter().zip(all).for_each(|(name, figures)| report(name, figures));
    Ok(())
}

fn report(name: &str, mut figures: Vec<f64>) {
    figures.sort_by(f64::total_cmp);
    let (least, median, most) =
        (figures[0], figures[figures.len() / 2], figures[figures.len() - 1]);
    println!("=> {name}: {median:.2} ({least:.2} to {most:.2})");
}
