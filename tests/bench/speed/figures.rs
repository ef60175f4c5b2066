//! Medians and spreads, and the tables and plots that show them.

use std::fmt;

use offramp_sim::report::plot::Plot;

use crate::arguments;

/// One value from each round.
#[derive(Clone, Default)]
pub struct Figure(Vec<f64>);

impl Figure {
    pub fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }
}

impl FromIterator<f64> for Figure {
    fn from_iter<T: IntoIterator<Item = f64>>(values: T) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

/// The spread is half of the range.
impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.median() == 0.0 {
            return f.write_str("0");
        }
        let spread = (self.0[self.0.len() - 1] - self.0[0]) / 2.0 / self.median();
        write!(f, "{} ±{:.0}%", short(self.median()), spread * 100.0)
    }
}

/// Three digits, or all that precede the point.
pub fn short(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0) as usize)
}

/// Measures each contender in turn, in every round. Each measurement has `N` figures.
pub fn in_turns<T, const N: usize>(
    contenders: &[T],
    measure: impl FnMut(&T) -> [f64; N],
) -> Vec<[Figure; N]> {
    in_rounds(9, contenders, measure)
}

/// The same, for `usual` rounds unless the user has asked for another number.
pub fn in_rounds<T, const N: usize>(
    usual: usize,
    contenders: &[T],
    mut measure: impl FnMut(&T) -> [f64; N],
) -> Vec<[Figure; N]> {
    let count = arguments::given().rounds.unwrap_or(usual);
    let rounds: Vec<Vec<_>> =
        (0..count).map(|_| contenders.iter().map(&mut measure).collect()).collect();
    let figures = |index: usize| {
        std::array::from_fn(|kind| rounds.iter().map(|round| round[index][kind]).collect())
    };
    (0..contenders.len()).map(figures).collect()
}

/// Starts a table in Markdown. `heads` has bars between its columns.
pub fn heading(title: &str, heads: &str) {
    println!("\n{title}\n\n| {heads} |\n|{}", "---|".repeat(heads.split('|').count()));
}

pub fn save(name: &str, svg: &str) {
    let file = format!("{}/{name}.svg", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(&file, svg).unwrap();
    eprintln!("plot: {file}");
}

/// Each row is a step, with one value for each of `names`.
pub fn plot<'a>(
    [title, x, y]: [&'a str; 3],
    names: &[&str],
    rows: &[(String, Vec<f64>)],
) -> Plot<'a> {
    let series = |(index, name): (usize, &&str)| {
        (name.to_string(), rows.iter().map(|(_, values)| values[index]).collect())
    };
    Plot {
        title,
        x,
        y,
        steps: rows.iter().map(|(step, _)| step.clone()).collect(),
        series: names.iter().enumerate().map(series).collect(),
    }
}
