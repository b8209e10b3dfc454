//! The indices of an array, such as `0-9,20,30-90:10`.

use std::fmt;
use std::str::FromStr;

use fleetfit_core::Quoted;
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

/// The most tasks in one array.
const MOST: usize = 100_000;

/// A set of indices, held as runs of (first, last, step). The runs are in order, and do not overlap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Indices(Vec<(u32, u32, u32)>);

impl Indices {
    pub(crate) fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|&(first, last, step)| (first..=last).step_by(step as usize))
    }
}

impl FromStr for Indices {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |problem: &str| {
            ErrorKind::Invalid.error(format!("the array {} {problem}", Quoted(text)))
        };
        let mut all = Vec::new();
        for part in text.split(',') {
            let form = "must be whole numbers and ranges with commas between, such as 0-99 or 1,5,10-90:10";
            let (first, last, step) = run(part).ok_or_else(|| invalid(form))?;
            all.extend((first..=last).step_by(step as usize).take(MOST + 1));
            if all.len() > MOST {
                return Err(invalid(&format!(
                    "has more than {MOST} tasks, which is the limit; split it"
                )));
            }
        }
        all.sort_unstable();
        let mut runs: Vec<(u32, u32, u32)> = Vec::new();
        for index in all {
            match runs.last_mut() {
                Some((_, last, _)) if *last == index => {
                    return Err(invalid(&format!("has {index} twice")));
                }
                Some((first, last, step)) if first == last || index - *last == *step => {
                    (*step, *last) = (index - *last, index)
                }
                _ => runs.push((index, index, 1)),
            }
        }
        Ok(Self(runs))
    }
}

fn run(text: &str) -> Option<(u32, u32, u32)> {
    let (range, step) = text.split_once(':').unwrap_or((text, "1"));
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    let [first, last, step] = [first, last, step].map(|number| number.trim().parse().ok());
    Some((first?, last?, step?)).filter(|(first, last, step)| first <= last && *step > 0)
}

impl fmt::Display for Indices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.0.iter().map(|&(first, last, step)| match step {
            _ if first == last => first.to_string(),
            1 => format!("{first}-{last}"),
            _ if first + step == last => format!("{first},{last}"),
            _ => format!("{first}-{last}:{step}"),
        });
        f.write_str(&Vec::from_iter(runs).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_has_one_spelling_and_a_wrong_one_says_why() {
        let read =
            |text: &str| text.parse::<Indices>().map_or_else(|it| it.message, |it| it.to_string());
        for (text, outcome) in [
            ("3, 0-2 ,4", "0-4"),
            ("7", "7"),
            ("0-100:30,200", "0-90:30,200"),
            ("4294967295,1", "1,4294967295"),
            ("1-100000", "1-100000"),
        ] {
            assert_eq!(read(text), outcome);
        }
        for (text, words) in [
            ("0-4294967295", "more than"),
            ("1-3,2", "2 twice"),
            ("5-1", "such as"),
            ("0-9:0", "such as"),
        ] {
            assert!(read(text).contains(words), "{text}");
        }
    }
}
