//! A bar chart as SVG.

use crate::report::count;

const SERIES: [(&str, &str); 3] = [("Shoal", "#0b6fb8"), ("Valkey", "#8a8f98"), ("memcached", "#d9a441")];
const WIDTH: usize = 720;
const LABEL_WIDTH: usize = 150;
const LONGEST_BAR: f64 = 410.0;
const BAR_HEIGHT: usize = 18;
const GROUP_GAP: usize = 14;

pub struct Chart {
    pub title: &'static str,
    groups: Vec<(String, Vec<f64>)>,
}

impl Chart {
    pub fn new(title: &'static str) -> Self {
        Self { title, groups: Vec::new() }
    }

    /// `values` are Shoal's, Valkey's and, if there is a third, memcached's.
    pub fn group(&mut self, label: impl ToString, values: &[f64]) {
        self.groups.push((label.to_string(), values.to_vec()));
    }

    pub fn svg(&self) -> String {
        let largest = self.groups.iter().flat_map(|(_, values)| values).copied().fold(1.0, f64::max);
        let mut shapes = vec![format!(r#"<text x="16" y="26" font-weight="bold">{}</text>"#, self.title)];
        let mut y = 44;
        for (label, values) in &self.groups {
            shapes.push(format!(
                r#"<text x="16" y="{}">{label}</text>"#,
                y + values.len() * BAR_HEIGHT / 2 + 3
            ));
            for (value, (name, colour)) in values.iter().zip(SERIES) {
                let (length, height) = ((value / largest * LONGEST_BAR) as usize, BAR_HEIGHT - 2);
                shapes.push(format!(
                    r#"<rect x="{LABEL_WIDTH}" y="{y}" width="{length}" height="{height}" fill="{colour}"/>"#
                ));
                let (x, baseline) = (LABEL_WIDTH + length + 6, y + 13);
                shapes.push(format!(r#"<text x="{x}" y="{baseline}">{name} {}</text>"#, count(*value)));
                y += BAR_HEIGHT;
            }
            y += GROUP_GAP;
        }
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{y}\" \
             font-family=\"sans-serif\" font-size=\"13\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
            shapes.join("\n")
        )
    }
}
