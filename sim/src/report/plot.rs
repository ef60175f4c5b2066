//! Line and bar charts, as SVG.

use plotters::prelude::*;

/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const FONT: (&str, u32) = ("sans-serif", 15);
const MOST_LABELS: usize = 12;

/// Each series has one value for each of `steps`.
pub struct Plot<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    pub steps: Vec<String>,
    pub series: Vec<(String, Vec<f64>)>,
}

impl<'a> Plot<'a> {
    pub fn new(
        title: &'a str,
        x: &'a str,
        y: &'a str,
        steps: impl IntoIterator<Item = impl ToString>,
        series: impl IntoIterator<Item = (impl Into<String>, impl IntoIterator<Item = f64>)>,
    ) -> Self {
        let steps = steps.into_iter().map(|step| step.to_string()).collect();
        let series = series.into_iter().map(|(name, values)| (name.into(), Vec::from_iter(values)));
        Self { title, x, y, steps, series: series.collect() }
    }

    pub fn lines(&self) -> String {
        self.svg(false)
    }

    pub fn bars(&self) -> String {
        self.svg(true)
    }

    fn svg(&self, has_bars: bool) -> String {
        let mut svg = String::new();
        if let Err(error) = self.draw(&mut svg, has_bars) {
            let error = super::html::escape(&error.to_string());
            svg = format!(
                "<svg xmlns=\"http://www.w3.org/2000/svg\"><text y=\"20\">{error}</text></svg>"
            );
        }
        svg
    }

    /// Of all but the legend: enough to keep the steps' labels apart.
    fn width(&self) -> u32 {
        let longest = self.steps.iter().map(|step| step.chars().count()).max().unwrap_or(0);
        (80 + 7 * longest * self.steps.len().min(MOST_LABELS)).max(490) as u32
    }

    fn draw(&self, svg: &mut String, has_bars: bool) -> Result<(), Box<dyn std::error::Error>> {
        let area = SVGBackend::with_string(svg, (self.width() + 150, 380)).into_drawing_area();
        area.fill(&WHITE)?;
        let (left, legend) = area.split_horizontally(self.width());
        let values = || self.series.iter().flat_map(|(_, values)| values.iter().copied());
        let (low, high) = (values().fold(0.0, f64::min), values().fold(1e-9, f64::max));
        let mut chart = ChartBuilder::on(&left)
            .caption(self.title, ("sans-serif", 19))
            .margin(10)
            .x_label_area_size(44)
            .y_label_area_size(60)
            .build_cartesian_2d(-0.5..self.steps.len() as f64 - 0.5, low * 1.05..high * 1.05)?;
        let step = |at: &f64| {
            let step = self.steps.get(at.round() as usize);
            step.filter(|_| (at - at.round()).abs() < 1e-6).cloned().unwrap_or_default()
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .label_style(FONT)
            .y_labels(8);
        mesh.x_labels(self.steps.len().min(MOST_LABELS) + 1)
            .x_label_formatter(&step)
            .x_desc(self.x)
            .y_desc(self.y)
            .draw()?;
        for (index, ((name, values), colour)) in
            self.series.iter().zip(COLOURS.iter().cycle()).enumerate()
        {
            let points = || values.iter().enumerate().map(|(at, value)| (at as f64, *value));
            if has_bars {
                let width = 0.8 / self.series.len() as f64;
                let start = index as f64 * width - 0.4;
                chart.draw_series(points().map(|(at, value)| {
                    let corners = [(at + start, 0.0), (at + start + width, value)];
                    Rectangle::new(corners, colour.filled())
                }))?;
            } else {
                let line = LineSeries::new(points(), colour.filled().stroke_width(2));
                chart.draw_series(line.point_size(if values.len() > 20 { 0 } else { 3 }))?;
            }
            let top = 50 + 24 * index as i32;
            legend.draw(&Rectangle::new([(0, top), (12, top + 12)], colour.filled()))?;
            legend.draw(&Text::new(name.as_str(), (18, top), FONT))?;
        }
        Ok(area.present()?)
    }
}
